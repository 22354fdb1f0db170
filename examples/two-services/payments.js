// The second service, with a sidecar of its own. It locks the order too, whoever its caller is.
import { serve } from './serve.js';
import { createProject, withOrder } from './sidecar-calls.js';

serve({
  charge: ([order], traceparent) =>
    withOrder(order, traceparent, async (payments) => {
      await fetch(`${process.env.BANK_URL}/${order}`, { method: 'POST' });
      return { status: 200, body: payments };
    }),

  projects: ([tenant, id], traceparent) => createProject(tenant, id, traceparent),
});
