// Findings as Markdown, in the form that docs/performance.md uses.
import { isMet, median, type Series, type Table, type Target } from './figures.ts';

export function formatNumber(value: number): string {
  const digits = value >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits);
}

/** The median, with the lowest and highest run. */
function formatSeries(values: Series): string {
  const [low, high] = [Math.min(...values), Math.max(...values)].map(formatNumber);
  const middle = formatNumber(median(values));
  return low === high ? middle : `${middle} (${low}–${high})`;
}

export function formatFigures({ headers, rows }: Table): string {
  return markdown(
    headers,
    rows.map(({ subject, cells }) => [subject, ...cells.map(formatSeries)]),
  );
}

export function formatTargets(targets: readonly Target[]): string {
  return markdown(
    ['figure', 'target', 'measured', ''],
    targets.map((target) => [
      target.what,
      'atMost' in target ? `≤ ${target.atMost}` : `≥ ${target.atLeast}`,
      formatSeries(target.values),
      isMet(target) ? 'met' : '**missed**',
    ]),
  );
}

function markdown(headers: readonly string[], rows: readonly string[][]): string {
  const widths = headers.map((header, column) =>
    Math.max(3, header.length, ...rows.map((row) => row[column]?.length ?? 0)),
  );
  const line = (cells: readonly string[]) =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join(' | ')} |`;
  return [headers, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}
