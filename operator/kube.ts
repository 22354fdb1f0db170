// What the operator needs from the API server. Objects travel as plain JSON, so a field that this
// release does not know is never dropped.

export interface Metadata {
  readonly name: string;
  readonly namespace: string;
  readonly uid: string;
  readonly resourceVersion: string;
  readonly generation?: number;
  readonly deletionTimestamp?: string;
  readonly finalizers?: readonly string[];
  readonly annotations?: Readonly<Record<string, string>>;
}

export interface KubeObject {
  readonly metadata: Metadata;
}

/** A `PATCH` is a JSON merge patch. */
export type Method = 'GET' | 'POST' | 'PUT' | 'PATCH';

export type WatchEvent<T> = {
  readonly type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK';
  readonly object: T;
};

export interface Kube {
  /** One attempt with a deadline. A refusal is a `KubeError`. */
  request<T>(method: Method, path: string, body?: object): Promise<T>;
  /** Resolves when the server ends the watch or the signal aborts; rejects on error or silence. */
  watch<T>(
    path: string,
    resourceVersion: string,
    onEvent: (event: WatchEvent<T>) => void,
    signal: AbortSignal,
  ): Promise<void>;
}

export class KubeError extends Error {
  override readonly name: string = 'KubeError';
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export const NOT_FOUND = 404;
export const CONFLICT = 409;

/** For `catch`: turns the named refusals into `undefined`. */
export function ignoring(...statuses: number[]): (error: unknown) => undefined {
  return (error) => {
    if (error instanceof KubeError && statuses.includes(error.status)) return undefined;
    throw error;
  };
}

export function keyOf({ metadata }: KubeObject): string {
  return `${metadata.namespace}/${metadata.name}`;
}
