// Draws panels of bars as one SVG picture. A bar is the median, and its whisker spans the runs.
import { median, type Panel } from './figures.ts';
import { formatNumber } from './report.ts';

const WIDTH = 760;
const MARGIN = 16;
const LABEL_WIDTH = 260;
const BAR_WIDTH = 420;
const ROW_HEIGHT = 22;
const OURS = '#1f6feb';
const THEIRS = '#afb8c1';
const INK = '#1f2328';

const CAPTION = [
  'On an emulator of DynamoDB behind a delay of 5 ms, on two cores.',
  "npm client: @deliveryhero/dynamodb-lock. Java client: AWS's dynamodb-lock-client.",
  'The counter peers are our own builds. Version 0.1.0 is the first release of Tallylock.',
];

export function drawChart(panels: readonly Panel[]): string {
  const shapes: string[] = [];
  let y = 4;
  for (const line of CAPTION)
    shapes.push(text(MARGIN, (y += ROW_HEIGHT), line, 'font-style="italic"'));
  y += ROW_HEIGHT / 2;
  for (const { title, bars } of panels) {
    shapes.push(text(MARGIN, (y += ROW_HEIGHT), title, 'font-weight="600"'));
    const longest = Math.max(...bars.flatMap(({ values }) => values));
    const x = (value: number) => Math.round(LABEL_WIDTH + (BAR_WIDTH * value) / longest);
    for (const { subject, values } of bars) {
      y += ROW_HEIGHT;
      const [low, high] = [x(Math.min(...values)), x(Math.max(...values))];
      const width = Math.max(1, x(median(values)) - LABEL_WIDTH);
      const fill = subject.startsWith('Tallylock') ? OURS : THEIRS;
      shapes.push(
        text(LABEL_WIDTH - 8, y, subject, 'text-anchor="end"'),
        `<rect x="${LABEL_WIDTH}" y="${y - 12}" width="${width}" height="15" fill="${fill}"/>`,
        `<path d="M${low} ${y - 4.5}H${high}" stroke="${INK}"/>`,
        text(high + 6, y, formatNumber(median(values))),
      );
    }
    y += ROW_HEIGHT / 2;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 8}"` +
      ` font-family="Helvetica, Arial, sans-serif" font-size="13" fill="${INK}">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...shapes,
    '</svg>\n',
  ].join('\n');
}

function text(x: number, y: number, content: string, style = ''): string {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}" ${style}>${escaped}</text>`;
}
