import { readFileSync } from 'node:fs';

const PAGE = new URL('../../docs/guarantees.md', import.meta.url);

test('every test that the guarantees name is in the file that they link to', () => {
  const rows = readFileSync(PAGE, 'utf8').match(/^\|.*/gm) ?? [];
  const links = [...rows.join().matchAll(/\[([^\]]+)\]\(([^)]+\.test\.ts)\)/g)];
  expect(links.length).toBeGreaterThan(30);
  const stale = links.filter(
    ([, title, file]) => !readFileSync(new URL(file!, PAGE), 'utf8').includes(title!),
  );
  expect(stale.map(([link]) => link)).toEqual([]);
});
