/** A store's two queues. */
export function queueNames(store: string): { retry: string; parked: string } {
  return { retry: `${store}-retry`, parked: `${store}-parked` };
}

/** The retry queue parks a message that has failed this many times. */
export const MAX_RECEIVES = 5;
