/** Lets a number of calls through at a time, and the rest in the order of their arrival. */
export class Gate {
  readonly #waiting: (() => void)[] = [];
  #inside = 0;

  async pass<T>(width: number, call: (waited: boolean) => Promise<T>): Promise<T> {
    const waited = this.#inside >= width;
    if (waited) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    else this.#inside++;
    try {
      return await call(waited);
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#inside--;
    }
  }
}
