// Short names for building the conditions and changes of `table.ts`.
import type { Change, Comparison, Condition, Path, Value } from './table.ts';

export const exists = (path: Path): Condition => ({ op: 'exists', path });
export const missing = (path: Path): Condition => ({ op: 'missing', path });
export const is = (path: Path, op: Comparison, value: Value): Condition => ({ op, path, value });
export const all = (...of: Condition[]): Condition => ({ op: 'all', of });
export const any = (...of: Condition[]): Condition => ({ op: 'any', of });
export const not = (of: Condition): Condition => ({ op: 'not', of });

export const missingOr = (path: Path, op: Comparison, value: Value): Condition =>
  any(missing(path), is(path, op, value));

export const set = (path: Path, value: Value): Change => ({ op: 'set', path, value });
export const remove = (path: Path): Change => ({ op: 'remove', path });

export const derive = (
  path: Path,
  from: Path,
  otherwise: Value,
  plus?: number | bigint,
): Change => ({ op: 'derive', path, from, otherwise, plus });

export const add = (path: Path, amount: number | bigint): Change => derive(path, path, 0, amount);
export const setIfMissing = (path: Path, value: Value): Change => derive(path, path, value);
