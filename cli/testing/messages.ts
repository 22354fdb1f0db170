// What `tallylock/testing` and the process that it starts say to each other.

export interface Settings {
  readonly files: readonly string[];
  /** YAML or JSON. */
  readonly texts: readonly string[];
  readonly logLevel: 'debug' | 'info' | 'warn' | 'error' | 'silent';
}

export interface Ports {
  readonly grpc: number;
  readonly http: number;
  readonly store: number;
}

/** The answer to each `Settings`, which asks for an empty store and a new sidecar. */
export type Outcome = { readonly ports: Ports } | { readonly error: string };
