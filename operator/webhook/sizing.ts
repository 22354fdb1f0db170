// The sidecar's CPU and memory: the installation's choice, bent to fit the pod and its namespace.
// What an annotation asks for is never bent; if it cannot fit, the pod is refused.
import type {
  V1Container,
  V1LimitRangeItem,
  V1Pod,
  V1ResourceRequirements,
} from '@kubernetes/client-node';
import { quote } from '../../core/errors.ts';
import { containersOf, isSidecar, refusal } from './patch.ts';
import { formatQuantity, MI, parseQuantity, type ResourceName } from './quantity.ts';

type Side = 'requests' | 'limits';
type Amounts = Partial<Record<Side, number>>;

/** For a pod that needs an amount which the installation leaves open. */
const USUAL: Record<ResourceName, Record<Side | 'guaranteed', number>> = {
  cpu: { requests: 50, limits: 500, guaranteed: 250 },
  memory: { requests: 136 * MI, limits: 512 * MI, guaranteed: 256 * MI },
};

/** Under these a sidecar is killed, or cannot start before its probe gives up. */
const LEAST_LIMIT: Record<ResourceName, number> = { cpu: 10, memory: 96 * MI };

/** A busy sidecar without streams, and the streams that fit in 512Mi; see docs/performance.md. */
const BASE_BYTES = 136 * MI;
const STREAMS_PER_BYTE = 15_000 / (512 * MI - BASE_BYTES);
const STREAMS = { least: 200, most: 1_000_000 };

export interface Sizing {
  readonly resources: V1ResourceRequirements;
  /** Absent when nothing limits the sidecar's memory. */
  readonly maxStreams: number | undefined;
}

/** An amount that a request or a limit must not pass, and who says so. */
interface Bound {
  readonly amount: number;
  readonly source: string;
}

export function sizeSidecar(
  pod: V1Pod,
  wanted: V1ResourceRequirements,
  ranges: readonly V1LimitRangeItem[],
): Sizing {
  const resources = { ...wanted };
  let memoryLimit: number | undefined;
  for (const name of ['cpu', 'memory'] as const) {
    const amounts = fit(name, pod, amountsOf(name, wanted), ranges);
    if (name === 'memory') memoryLimit = amounts.limits;
    for (const [side, amount] of Object.entries(amounts) as [Side, number | undefined][]) {
      if (amount === undefined) continue;
      resources[side] = { ...resources[side], [name]: formatQuantity(name, amount) };
    }
  }
  return { resources, maxStreams: memoryLimit === undefined ? undefined : streamsFor(memoryLimit) };
}

function streamsFor(memoryLimit: number): number {
  const streams = Math.round((memoryLimit - BASE_BYTES) * STREAMS_PER_BYTE);
  return Math.min(Math.max(streams, STREAMS.least), STREAMS.most);
}

function fit(
  name: ResourceName,
  pod: V1Pod,
  wanted: Amounts,
  ranges: readonly V1LimitRangeItem[],
): Amounts {
  const asked = {
    requests: annotated(pod, name, 'requests'),
    limits: annotated(pod, name, 'limits'),
  };
  const { least, most, ratio } = boundsOn(name, pod, ranges);
  const show = (amount: number): string => formatQuantity(name, amount);
  for (const side of ['requests', 'limits'] as const) {
    const amount = asked[side];
    if (amount === undefined) continue;
    const what = `its annotation ${annotation(name, side)} asks for ${show(amount)}`;
    const [low, high] = [least[side], most[side]];
    if (amount < low.amount)
      throw refusal(`${what}, and ${low.source} at least ${show(low.amount)}`);
    if (amount > high.amount)
      throw refusal(`${what}, and ${high.source} at most ${show(high.amount)}`);
  }
  if (least.limits.amount > most.limits.amount) {
    throw refusal(
      `${least.limits.source} at least ${show(least.limits.amount)} of ${name}, and ` +
        `${most.limits.source} at most ${show(most.limits.amount)}`,
    );
  }
  const clamp = (side: Side, amount: number): number =>
    Math.min(Math.max(amount, least[side].amount), most[side].amount);
  const both = `its annotations ${annotation(name, 'requests')} and ${annotation(name, 'limits')}`;

  if (isGuaranteed(pod)) {
    const even = wanted.requests === wanted.limits ? wanted.limits : undefined;
    const usual = Math.max(USUAL[name].guaranteed, wanted.requests ?? 0);
    const chosen = even ?? Math.min(usual, wanted.limits ?? usual);
    const amount = asked.limits ?? asked.requests ?? clamp('requests', clamp('limits', chosen));
    if (amount !== (asked.requests ?? amount)) {
      throw refusal(`${both} differ, so the pod would not stay Guaranteed; make them equal`);
    }
    if (amount < least.limits.amount) {
      throw refusal(
        `its annotation ${annotation(name, 'requests')} is also the limit in a Guaranteed pod, ` +
          `and ${least.limits.source} at least ${show(least.limits.amount)}`,
      );
    }
    return { requests: amount, limits: amount };
  }

  // A ResourceQuota demands of every container what it counts, and the pod's own have complied.
  const needed = (side: Side): boolean =>
    most.limits.amount < Infinity ||
    ratio < Infinity ||
    appContainers(pod).every((it) => amountsOf(name, it.resources)[side] !== undefined);
  const choose = (side: Side): number | undefined => {
    const amount = wanted[side] ?? (needed(side) ? USUAL[name][side] : undefined);
    return asked[side] ?? (amount === undefined ? undefined : clamp(side, amount));
  };
  let [requests, limits] = [choose('requests'), choose('limits')];
  if (limits === undefined) return { requests };
  // Kubernetes would make a missing request equal to the limit.
  requests ??= clamp('requests', limits);
  if (requests > limits) {
    if (asked.limits === undefined) limits = requests;
    else if (asked.requests === undefined) requests = limits;
    else throw refusal(`${both} ask for a request above the limit`);
  }
  if (limits > requests * ratio) {
    if (asked.requests === undefined) requests = clamp('requests', Math.ceil(limits / ratio));
    if (asked.limits === undefined) limits = Math.min(limits, Math.floor(requests * ratio));
    if (limits > requests * ratio) {
      throw refusal(`${both} are further apart than a LimitRange's ratio of ${ratio}`);
    }
  }
  return { requests, limits };
}

function boundsOn(
  name: ResourceName,
  pod: V1Pod,
  ranges: readonly V1LimitRangeItem[],
): { least: Record<Side, Bound>; most: Record<Side, Bound>; ratio: number } {
  const bound = (source: string, amount: number | undefined, used = 0): Bound[] =>
    amount === undefined ? [] : [{ source, amount: Math.max(0, amount - used) }];
  const ofRanges = (type: string, field: 'min' | 'max', source: string, used = 0): Bound[] =>
    ranges.flatMap((it) =>
      it.type === type ? bound(source, parseQuantity(name, it[field]?.[name]), used) : [],
    );
  const highest = (bounds: Bound[]): Bound =>
    bounds.reduce((a, b) => (b.amount > a.amount ? b : a), { source: '', amount: 0 });
  const lowest = (bounds: Bound[]): Bound =>
    bounds.reduce((a, b) => (b.amount < a.amount ? b : a), { source: '', amount: Infinity });

  const whole = amountsOf(name, pod.spec?.resources);
  const floors = ofRanges('Container', 'min', 'a LimitRange demands');
  const ceilings = [
    ...ofRanges('Container', 'max', 'a LimitRange allows'),
    ...bound("the pod's own limit is", whole.limits),
    // Where the pod has a limit of its own, a LimitRange looks at that, and not at the sum.
    ...(whole.limits === undefined
      ? ofRanges('Pod', 'max', 'a LimitRange on pods leaves', totalOf(name, 'limits', pod))
      : []),
  ];
  const room = bound(
    "the pod's own resources leave",
    whole.requests ?? whole.limits,
    totalOf(name, 'requests', pod),
  );
  const ratios = ranges.flatMap((it) =>
    it.type === 'Container' ? (parseQuantity('cpu', it.maxLimitRequestRatio?.[name]) ?? []) : [],
  );
  return {
    least: {
      requests: highest(floors),
      limits: highest([...floors, ...bound('a sidecar needs', LEAST_LIMIT[name])]),
    },
    most: { requests: lowest([...ceilings, ...room]), limits: lowest(ceilings) },
    ratio: Math.min(...ratios) / 1000,
  };
}

/** As Kubernetes adds a pod up: what runs side by side, or an init container with its sidecars. */
function totalOf(name: ResourceName, side: Side, { spec }: V1Pod): number {
  const amount = (it: V1Container): number => amountsOf(name, it.resources)[side] ?? 0;
  let [running, peak] = [0, 0];
  for (const container of spec?.initContainers ?? []) {
    if (container.restartPolicy === 'Always') running += amount(container);
    else peak = Math.max(peak, running + amount(container));
  }
  return Math.max(
    peak,
    (spec?.containers ?? []).reduce((sum, it) => sum + amount(it), running),
  );
}

/** By its containers. Resources of the whole pod decide its class whatever the sidecar has. */
function isGuaranteed(pod: V1Pod): boolean {
  const { requests = {}, limits = {} } = pod.spec?.resources ?? {};
  if (Object.keys({ ...requests, ...limits }).length > 0) return false;
  return appContainers(pod).every(({ resources }) =>
    (['cpu', 'memory'] as const).every((name) => {
      const amounts = amountsOf(name, resources);
      return Boolean(amounts.limits) && (amounts.requests ?? amounts.limits) === amounts.limits;
    }),
  );
}

function appContainers(pod: V1Pod): V1Container[] {
  return containersOf(pod).flatMap(([, container]) => (isSidecar(container) ? [] : container));
}

function amountsOf(name: ResourceName, resources: V1ResourceRequirements | undefined): Amounts {
  return {
    requests: parseQuantity(name, resources?.requests?.[name]),
    limits: parseQuantity(name, resources?.limits?.[name]),
  };
}

function annotation(name: ResourceName, side: Side): string {
  return `tallylock.dev/${name}-${side.slice(0, -1)}`;
}

function annotated(pod: V1Pod, name: ResourceName, side: Side): number | undefined {
  const text = pod.metadata?.annotations?.[annotation(name, side)];
  if (text === undefined) return undefined;
  const amount = parseQuantity(name, text);
  if (amount !== undefined) return amount;
  throw refusal(
    `its annotation ${annotation(name, side)} is ${quote(text)}; give a quantity such as ` +
      formatQuantity(name, USUAL[name].guaranteed),
  );
}
