import { AddStatus, type CounterService } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { AddResponse } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';
import type { Metrics } from '../metrics.ts';

type CounterHandlers = Handlers<typeof CounterService>;

type Answer = Partial<Pick<AddResponse, 'status' | 'nearLimit' | 'overLimit'>>;

/** Counts what quotas admit and refuse. */
export function measuredCounterService(
  handlers: CounterHandlers,
  metrics: Metrics,
): CounterHandlers {
  function measure(counter: string, { status, nearLimit, overLimit }: Answer): void {
    metrics.added(counter, status === AddStatus.ADMITTED ? 'admitted' : 'limit-reached');
    metrics.limitSeen(counter, { nearLimit, overLimit });
  }

  return {
    ...handlers,
    async add(request, call) {
      const reply = await handlers.add(request, call);
      measure(request.counter, reply);
      return reply;
    },
    async resize(request, call) {
      const reply = await handlers.resize(request, call);
      measure(request.counter, reply);
      return reply;
    },
    async addAll(request, call) {
      const reply = await handlers.addAll(request, call);
      request.adds.forEach(({ counter }, at) => {
        const result = reply.results?.[at];
        // An add that would have fitted in a refused call was neither admitted nor refused.
        if (result && result.status === reply.status) measure(counter, result);
      });
      return reply;
    },
  };
}
