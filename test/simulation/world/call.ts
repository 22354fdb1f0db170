import { StoreError, TallylockError } from '../../../core/errors.ts';
import type { Member } from './fleet.ts';
import { Died } from './process.ts';

/** `answer` is absent when the call failed, or its process died. */
export interface Call<Answer> {
  readonly from: number;
  until: number;
  answer?: Answer;
}

/** Longer than any wait, pause and patience together. */
const HANG_MS = 900_000;

/** A store fault that lasts this long may be reported as whatever it last looked like. */
const LASTING_MS = 4_000;

/** Makes one call on a process, writes down its end, and judges any error. */
export async function call<Service, Answer>(
  { process, service }: Member<Service>,
  record: Call<Answer>,
  what: readonly unknown[],
  work: (service: Service) => Promise<Answer>,
  expected: (error: TallylockError) => boolean = () => false,
): Promise<Answer | undefined> {
  const { world } = process;
  const title = what.slice(0, 2).join(' ');
  world.note(process.name, '→', ...what);
  const stopWatch = world.scheduler.after(HANG_MS, () => {
    throw new Error(`${title} never returned`);
  });
  try {
    record.answer = await process.call(() => work(service));
    world.note(process.name, '←', title, record.answer);
  } catch (error) {
    world.note(process.name, '←', title, String(error));
    const known = error instanceof TallylockError;
    const passing = known && error.code === 'unavailable';
    if (
      error instanceof StoreError &&
      error.fault === 'conflict' &&
      /counters/.test(error.message)
    ) {
      if (world.now - record.from < LASTING_MS) world.violate('C5', `${title} saw a conflict`);
    }
    if (passing && !world.faults.calm) world.reach('call failed');
    else if (!(error instanceof Died) && !(known && expected(error))) {
      world.violate('errors', `${title} failed: ${known ? error : (error as Error).stack}`);
    }
  }
  stopWatch();
  record.until = world.now;
  return record.answer;
}
