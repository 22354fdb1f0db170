import { context, ROOT_CONTEXT, SpanStatusCode, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { currentOwner, ownerHeaders, withOwner, withOwnerFrom } from '../../client/index.ts';
import { manifest } from '../rig/stack.ts';
import { aborted, failure, useSidecar } from './fixture.ts';

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();

const f = useSidecar(manifest('Lock', 'orders'));

const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';
const TRACEPARENT = `00-${TRACE}-00f067aa0ba902b7-01`;

function inNewTrace<T>(work: (traceId: string) => T): T {
  const span = trace.getTracer('test').startSpan('request', {}, ROOT_CONTEXT);
  return context.with(trace.setSpan(ROOT_CONTEXT, span), () => work(span.spanContext().traceId));
}

const depth = (key: string) =>
  f.tallylock.withLock('orders', key, (hold) => hold.grants[0].depth, { waitMs: 0 });

describe('the owner', () => {
  test('is the active trace, so that a nested call re-enters even under await using', () =>
    inNewTrace(async (traceId) => {
      await using hold = await f.tallylock.lock('orders', 'traced');
      expect([hold.owner, await depth('traced')]).toEqual([traceId, 2]);
    }));

  test('comes from async context without a trace', async () => {
    expect(await f.tallylock.withLock('orders', 'plain', () => depth('plain'))).toBe(2);
    const owner = withOwner('job-7', () => f.tallylock.withLock('orders', 'plain', currentOwner));
    expect([await owner, currentOwner()]).toEqual(['job-7', undefined]);
  });

  test('that was given by name is inherited inside its trace, and not by a new one', () =>
    inNewTrace(() =>
      f.tallylock.withLock(
        'orders',
        'named',
        async () => {
          expect(await depth('named')).toBe(2);
          expect(await failure(inNewTrace(() => depth('named')))).toMatchObject({ code: 'busy' });
        },
        { owner: 'job-8' },
      ),
    ));

  test('is not kept by a callback that outlives its withLock', async () => {
    const gate = Promise.withResolvers<void>();
    const { late } = await f.tallylock.withLock('orders', 'leak', () => ({
      late: gate.promise.then(async () => [currentOwner(), await depth('leak')]),
    }));
    gate.resolve();
    expect(await late).toEqual([undefined, 1]);
  });
});

describe('headers', () => {
  test('carry any owner to the next service', () => {
    fc.assert(
      fc.property(fc.string({ unit: 'binary', minLength: 1 }), (owner) => {
        const headers = withOwner(owner, ownerHeaders);
        expect(withOwnerFrom(headers, currentOwner)).toBe(owner);
        expect(withOwnerFrom(new Headers(headers), currentOwner)).toBe(owner);
      }),
      { seed: 1 },
    );
  });

  test('name the owner beside the traceparent, which others may replace', () => {
    expect(ownerHeaders()).toEqual({});
    expect(withOwnerFrom({ TraceParent: TRACEPARENT }, ownerHeaders)).toEqual({
      traceparent: TRACEPARENT,
      'tallylock-owner': TRACE,
    });
    inNewTrace((traceId) => {
      const traceparent = expect.stringMatching(`^00-${traceId}-[0-9a-f]{16}-01$`);
      expect(ownerHeaders()).toEqual({ traceparent, 'tallylock-owner': traceId });
      expect(withOwner('a b', ownerHeaders)).toEqual({ traceparent, 'tallylock-owner': 'a%20b' });
    });
  });

  test('that are repeated count if they agree', () => {
    const twice = [TRACEPARENT, TRACEPARENT.replace('00f0', '11f0')];
    for (const traceparent of [twice, twice.join(', ')]) {
      expect(withOwnerFrom({ traceparent }, currentOwner)).toBe(TRACE);
    }
    expect(withOwnerFrom({ 'tallylock-owner': 'a%2Cb, a%2Cb' }, currentOwner)).toBe('a,b');
  });

  test('of a message may be bytes', () => {
    for (const owner of [Buffer.from('ann'), [new TextEncoder().encode('ann')]]) {
      expect(withOwnerFrom({ 'tallylock-owner': owner }, currentOwner)).toBe('ann');
    }
  });

  test('of a later version of the standard still name the trace', () => {
    const traceparent = `01${TRACEPARENT.slice(2)}-more`;
    expect(withOwnerFrom({ traceparent }, currentOwner)).toBe(TRACE);
  });

  test.each([
    {},
    { traceparent: `${TRACEPARENT}-more` },
    { traceparent: `ff${TRACEPARENT.slice(2)}` },
    { traceparent: `00-${'0'.repeat(32)}-00f067aa0ba902b7-01` },
    { traceparent: `00-${TRACE}-${'0'.repeat(16)}-01` },
    { traceparent: [TRACEPARENT, TRACEPARENT.replace('4b', '5b')] },
    { 'tallylock-owner': '%E0' },
    { 'tallylock-owner': 'a, b' },
    { 'tallylock-owner': { DataType: 'String', StringValue: 'ann' } },
  ])('%j give each request an owner of its own', (headers) => {
    expect(withOwnerFrom(headers, currentOwner)).not.toBe(withOwnerFrom(headers, currentOwner));
  });
});

describe('spans', () => {
  const spansOf = (key: string) =>
    exporter.getFinishedSpans().filter((span) => String(span.attributes['tallylock.keys']) === key);

  test('are off by default', async () => {
    await depth('quiet');
    expect(spansOf('quiet')).toEqual([]);
  });

  test('cover the wait and the hold, in one trace that is the owner', async () => {
    const [hold, active] = await f
      .connect({ spans: true })
      .withLock('orders', 'spans', (hold) => [hold, trace.getActiveSpan()] as const);
    const [wait, held] = spansOf('spans');
    expect([wait.name, held.name]).toEqual(['wait orders', 'hold orders']);
    expect(held.spanContext()).toEqual(active?.spanContext());
    expect([wait, held].map((span) => span.spanContext().traceId)).toEqual([
      hold.owner,
      hold.owner,
    ]);
    expect(held.attributes).toMatchObject({
      'tallylock.fencing_token': String(hold.fencingToken),
      'tallylock.outcome': 'released',
    });
  });

  test('do not change an owner that async context gave', async () => {
    const traced = f.connect({ spans: true });
    const nested = withOwner('job-9', () => traced.withLock('orders', 'kept', () => depth('kept')));
    expect(await nested).toBe(2);
  });

  test('show a loss as an error, and a busy key as none', async () => {
    const traced = f.connect({ spans: true });
    const call = traced.withLock('orders', 'errors', async ({ owner, signal }) => {
      await traced.tryLock('orders', 'errors', { owner: 'other' });
      await traced.locks.revoke({ owner });
      await aborted(signal);
    });
    await failure(call);
    expect(
      spansOf('errors').map((span) => [span.attributes['tallylock.outcome'], span.status.code]),
    ).toEqual([
      ['granted', SpanStatusCode.UNSET],
      ['busy', SpanStatusCode.UNSET],
      ['lost', SpanStatusCode.ERROR],
    ]);
  });
});
