// The first service. It locks the order, and calls `payments` while it holds it.
import { serve } from './serve.js';
import { createProject, withOrder } from './sidecar-calls.js';

serve({
  checkout: ([order], traceparent) =>
    withOrder(order, traceparent, async (checkout) => {
      // Passing `traceparent` on is all that re-entry takes.
      const response = await fetch(`${process.env.PAYMENTS_URL}/charge/${order}`, {
        method: 'POST',
        headers: traceparent ? { traceparent } : {},
      });
      return { status: response.status, body: { checkout, payments: await response.json() } };
    }),

  projects: ([tenant, id], traceparent) => createProject(tenant, id, traceparent),
});
