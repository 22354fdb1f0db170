/** Room for the largest batch of the longest keys, with every character escaped in JSON. */
export const MAX_MESSAGE_BYTES = 512 * 1024;

/** The JSON inside one peer datagram. */
export const MAX_PEER_MESSAGE_BYTES = 16 * 1024;

/** Other gRPC libraries refuse trailers of over 8 KB, and percent-encoding can triple the size. */
export const MAX_ERROR_BYTES = 2048;

export const DEFAULT_MAX_CALLS = 2000;

/** With the chart's memory limit, callers must be refused before the kernel kills the sidecar. */
export const DEFAULT_MAX_STREAMS = 15_000;
