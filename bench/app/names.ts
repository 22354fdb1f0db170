// What the lab declares, and its apps use.

export const STORE = 'bench';

export const LOCK = 'orders';
export const PATH_LOCK = 'files';

export const COUNTERS = {
  large: 'large',
  small: 'small',
  largeStrict: 'large-strict',
  smallStrict: 'small-strict',
  tally: 'views',
};

/** Never reached, but checked by every add. */
export const LARGE_LIMIT = 1_000_000_000;
export const SMALL_LIMIT = 100;

export const PEER_TABLES = { plain: 'peer-plain', streamed: 'peer-streamed' };
