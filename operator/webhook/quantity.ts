// Kubernetes quantities of CPU and memory, as whole millicores and bytes.

export type ResourceName = 'cpu' | 'memory';

export const MI = 2 ** 20;

const DECIMAL = { n: -9, u: -6, m: -3, '': 0, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };
const BINARY = ['Ki', 'Mi', 'Gi', 'Ti', 'Pi', 'Ei'];
const QUANTITY = /^\+?(\d+\.?\d*|\.\d+)(?:[eE]([-+]?\d+)|([KMGTPE]i)|([numkMGTPE]?))$/;

/** Rounds up, as Kubernetes does. Nothing for text that is not a quantity of zero or more. */
export function parseQuantity(name: ResourceName, quantity: unknown): number | undefined {
  const [, digits, exponent, binary, decimal = ''] = QUANTITY.exec(String(quantity)) ?? [];
  if (digits === undefined) return undefined;
  const power = Number(exponent ?? DECIMAL[decimal as keyof typeof DECIMAL]);
  // Shifted as text, because 0.07 * 1000 is a little more than 70.
  const value = Number(`${digits}e${power + (name === 'cpu' ? 3 : 0)}`);
  const amount = Math.ceil(value * 1024 ** (BINARY.indexOf(binary ?? '') + 1));
  return Number.isSafeInteger(amount) ? amount : undefined;
}

export function formatQuantity(name: ResourceName, amount: number): string {
  if (name === 'cpu') return `${amount}m`;
  return amount % MI === 0 ? `${amount / MI}Mi` : String(amount);
}
