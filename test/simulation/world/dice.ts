const BASE64URL = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_';

/** The only source of chance in a run. It is also the `Random` port of every process. */
export class Dice {
  #state: number;
  readonly #stream: number;

  constructor(seed: number) {
    this.#state = scramble(seed);
    this.#stream = scramble(seed + 0x51ed270b);
  }

  fraction(): number {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    return (scramble(scramble(this.#state) ^ this.#stream) >>> 0) / 2 ** 32;
  }

  id(length: number): string {
    let text = '';
    while (text.length < length) text += BASE64URL[this.whole(0, 63)];
    return text;
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  between(min: number, max: number): number {
    return min + (max - min) * this.fraction();
  }

  /** Both ends included. */
  whole(min: number, max: number): number {
    return Math.floor(this.between(min, max + 1));
  }

  /** Every order of magnitude between the ends is equally likely. */
  spread(min: number, max: number): number {
    return min * (max / min) ** this.fraction();
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.whole(0, choices.length - 1)] as T;
  }

  shuffled<T>(items: readonly T[]): T[] {
    const result: T[] = [];
    for (const item of items) result.splice(this.whole(0, result.length), 0, item);
    return result;
  }
}

function scramble(input: number): number {
  let bits = Math.imul(input ^ (input >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return bits ^ (bits >>> 16);
}
