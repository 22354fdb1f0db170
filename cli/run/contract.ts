// What `tallylock run` takes, and what it exits with.

export interface RunOptions {
  readonly address: string;
  readonly wait?: number;
  readonly skip?: boolean;
  readonly skipExitCode?: number;
  readonly retryFailed?: boolean;
  readonly grace: number;
  readonly shared?: boolean;
  readonly permits?: number;
  readonly group?: string;
  readonly priority?: number;
  readonly owner?: string;
  readonly within?: string;
  /** Those above 2 that the command inherits. */
  readonly descriptors: readonly number[];
}

/** The last three are as in `env` and `timeout`. */
export const EXIT = {
  busy: 75,
  tooSoon: 76,
  lost: 77,
  deadlock: 78,
  failed: 125,
  notExecutable: 126,
  notFound: 127,
} as const;
