// Preloaded into a process, shifts its wall clock by `?ms=`. The monotonic clock stays true.
const shiftMs = Number(new URL(import.meta.url).searchParams.get('ms'));
const TrueDate = Date;
const now = () => TrueDate.now() + shiftMs;

globalThis.Date = new Proxy(TrueDate, {
  apply: () => new TrueDate(now()).toString(),
  construct: (target, args, kind) => Reflect.construct(target, args.length ? args : [now()], kind),
  get: (target, name) => (name === 'now' ? now : Reflect.get(target, name)),
});
Object.defineProperty(performance, 'timeOrigin', { value: performance.timeOrigin + shiftMs });
