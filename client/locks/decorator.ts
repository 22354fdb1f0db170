import { invalid } from '../wire.ts';

type Method<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Promise<Result>;

/** Works as a standard decorator and under `experimentalDecorators`. The method must be async. */
export interface LockDecorator<Leading extends unknown[]> {
  <This, Args extends [...Leading, ...unknown[]], Result>(
    method: Method<This, Args, Result>,
    context: ClassMethodDecoratorContext<This>,
  ): Method<This, Args, Result>;
  <M extends (...args: [...Leading, ...never[]]) => Promise<unknown>>(
    prototype: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<M>,
  ): void;
}

/** Makes a decorator that passes each call of the method through `around`. */
export function decorator<Leading extends unknown[]>(
  around: (self: unknown, args: Leading, call: () => unknown) => Promise<unknown>,
): LockDecorator<Leading> {
  const wrap = (method: unknown): unknown => {
    if (typeof method !== 'function') throw invalid('the target of @locked', method, 'a method');
    async function locked(this: unknown, ...args: Leading): Promise<unknown> {
      return around(this, args, () =>
        (method as Method<unknown, Leading, unknown>).apply(this, args),
      );
    }
    return Object.defineProperty(locked, 'name', { value: method.name });
  };
  const decorate = (target: unknown, context: unknown, descriptor?: PropertyDescriptor): unknown =>
    typeof context === 'object' ? wrap(target) : { ...descriptor, value: wrap(descriptor?.value) };
  return decorate as LockDecorator<Leading>;
}
