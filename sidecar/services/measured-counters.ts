import { AddStatus, type CounterService } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';
import type { Metrics } from '../metrics.ts';

type CounterHandlers = Handlers<typeof CounterService>;

/** Counts what quotas admit and refuse. */
export function measuredCounterService(
  handlers: CounterHandlers,
  metrics: Metrics,
): CounterHandlers {
  return {
    ...handlers,
    async add(request, call) {
      const reply = await handlers.add(request, call);
      const status = reply.status === AddStatus.ADMITTED ? 'admitted' : 'limit-reached';
      metrics.added(request.counter, status);
      return reply;
    },
  };
}
