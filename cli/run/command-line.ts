// Where the words of `tallylock run` end, and those of its command begin.
import { isUtf8 } from 'node:buffer';
import { existsSync, readFileSync } from 'node:fs';
import { Command, type Option, type ParseOptionsResult } from 'commander';
import { harmless, warn } from '../output.ts';

/** The command begins after `--`, or at the first word after the key that is not a flag. */
export class WrapperCommand extends Command {
  override parseOptions(words: string[]): ParseOptionsResult {
    const flags: string[] = [];
    const names: string[] = [];
    let at = 0;
    for (; at < words.length && words[at] !== '--'; at++) {
      const word = words[at] ?? '';
      if (/^-[^\d]/.test(word)) flags.push(word);
      else if (names.length < 2) names.push(word);
      else break;
      const option = this.#optionNamed(word);
      if (option?.required) flags.push(this.#valueOf(option, words[++at]));
    }
    const { unknown } = super.parseOptions(flags);
    if (unknown.length > 0) return { operands: names, unknown };

    const rest = words.slice(at);
    if (rest[0] !== '--') {
      this.#warnOfOurFlags(rest);
      return { operands: [...names, ...rest], unknown };
    }
    rest.shift();
    // A key that looks like a flag has to follow `--`. Any other word there is the command.
    if (names.length === 1 && !rest[0]?.startsWith('-')) {
      this.#refuse('the key is missing; write: tallylock run LOCK KEY -- COMMAND');
    }
    const late = rest.splice(0, 2 - names.length);
    if (late.length > 0 && rest[0] === '--') rest.shift();
    return { operands: [...names, ...late, ...rest], unknown };
  }

  /** Node reads arguments and variables as UTF-8, and replaces the bytes that are not. */
  checkEncoding(): void {
    if (foreignWords('cmdline').length > 0) {
      this.#refuse('an argument is not UTF-8, and would arrive changed; put it in a script');
    }
    for (const variable of foreignWords('environ')) {
      warn(`${variable.split('=')[0]} is not UTF-8, so the command does not get it unchanged`);
    }
  }

  #optionNamed(word: string): Option | undefined {
    return this.options.find(({ long }) => long === word);
  }

  /** An empty shell variable leaves a flag without its value, and the next word must not be it. */
  #valueOf(option: Option, word: string | undefined): string {
    if (word !== undefined && word !== '--' && !this.#optionNamed(word)) return word;
    return this.#refuse(`option '${option.flags}' argument missing`);
  }

  #warnOfOurFlags([file = '', ...args]: readonly string[]): void {
    const flag = args.find((word) => this.#optionNamed(word.split('=')[0] ?? ''));
    if (flag === undefined) return;
    warn(`${flag} goes to ${file}. Put flags of tallylock before it, and -- between the two`);
  }

  #refuse(message: string): never {
    return this.error(`error: ${harmless(message)}`, { exitCode: 2 });
  }
}

function foreignWords(file: 'cmdline' | 'environ'): string[] {
  const path = `/proc/self/${file}`;
  const words = existsSync(path) ? readFileSync(path, 'latin1').split('\0') : [];
  return words.filter((word) => !isUtf8(Buffer.from(word, 'latin1')));
}
