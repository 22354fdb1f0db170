import { invalid, refuseGenerator } from '../wire.ts';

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
    refuseGenerator('the target of @locked', method);
    async function locked(this: unknown, ...args: Leading): Promise<unknown> {
      return around(this, args, () =>
        (method as Method<unknown, Leading, unknown>).apply(this, args),
      );
    }
    return inherit(locked, method);
  };
  const decorate = (target: unknown, context: unknown, descriptor?: PropertyDescriptor): unknown =>
    typeof context === 'object' ? wrap(target) : { ...descriptor, value: wrap(descriptor?.value) };
  return decorate as LockDecorator<Leading>;
}

/** What the package `reflect-metadata` adds to `Reflect`. */
interface Metadata {
  getOwnMetadataKeys(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** Other decorators, such as NestJS's routes and guards, leave their marks on the function. */
function inherit(wrapper: object, method: object): object {
  for (const key of Reflect.ownKeys(method)) {
    if (key === 'prototype' || key === 'arguments' || key === 'caller') continue;
    Object.defineProperty(wrapper, key, Object.getOwnPropertyDescriptor(method, key) ?? {});
  }
  const reflect = Reflect as Partial<Metadata>;
  for (const key of reflect.getOwnMetadataKeys?.(method) ?? []) {
    reflect.defineMetadata?.(key, reflect.getOwnMetadata?.(key, method), wrapper);
  }
  return wrapper;
}
