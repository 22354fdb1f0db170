// Lays text out in columns that fit a width. Nothing is cut, since owners and tokens get pasted.

type Row = readonly string[];

const GAP = '  ';

/** A last column of words is wrapped in place if it has this much room. */
const MIN_WRAP_WIDTH = 30;

/** The columns that do not fit go below their row, each with its header as a label. */
export function layOut(headers: Row, rows: readonly Row[], width: number): string[] {
  const lines = headers.length > 0 ? [headers, ...rows] : rows;
  const widths: number[] = [];
  for (const line of lines) {
    line.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, cell.length)));
  }
  const startOf = (column: number): number =>
    widths.slice(0, column).reduce((sum, one) => sum + one + GAP.length, 0);
  const aligned = (line: Row): string =>
    line
      .map((cell, column) => (column < line.length - 1 ? cell.padEnd(widths[column] ?? 0) : cell))
      .join(GAP);

  const last = widths.length - 1;
  const room = width - startOf(last);
  const wrapsInPlace = (line: Row): boolean =>
    wordsOf(line[last] ?? '').every((word) => word.length <= room);
  if (headers.length === 0 || (room >= MIN_WRAP_WIDTH && rows.every(wrapsInPlace))) {
    return lines.flatMap((line) => {
      const [first = '', ...more] = wrap(line.at(-1) ?? '', Math.max(room, MIN_WRAP_WIDTH));
      const indent = ' '.repeat(startOf(line.length - 1));
      return [aligned([...line.slice(0, -1), first]), ...more.map((text) => indent + text)];
    });
  }

  const kept = Math.max(1, widths.filter((one, column) => startOf(column) + one <= width).length);
  const folded = (row: Row): string[] => {
    const labelled = row.flatMap((cell, column) =>
      column < kept || cell === '-' ? [] : `${headers[column]?.toLowerCase()}: ${cell}`,
    );
    const inner = width - GAP.length;
    const pieces = labelled.flatMap((text) => wrap(text, inner));
    return fill(pieces, GAP, inner).map((text) => GAP + text);
  };
  return [
    aligned(headers.slice(0, kept)),
    ...rows.flatMap((row) => [aligned(row.slice(0, kept)), ...folded(row)]),
  ];
}

export function wrap(text: string, width: number): string[] {
  return text.length <= width ? [text] : fill(wordsOf(text), ' ', width);
}

/** What is in quotes stays together, since it may be a command to paste. */
function wordsOf(text: string): string[] {
  return text.match(/(?:"[^"]*"|[^ ])+/g) ?? [];
}

function fill(pieces: readonly string[], gap: string, width: number): string[] {
  const lines: string[] = [];
  for (const piece of pieces) {
    const longer = `${lines.at(-1)}${gap}${piece}`;
    if (lines.length > 0 && longer.length <= width) lines[lines.length - 1] = longer;
    else lines.push(piece);
  }
  return lines;
}
