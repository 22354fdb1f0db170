// All that a service needs to use its sidecar from any language: one POST per call.

/** `method` is such as `LockService/Acquire`. The trace in `traceparent` becomes the owner. */
async function callSidecar(method, request, traceparent) {
  const response = await fetch(`${process.env.SIDECAR_URL}/tallylock.v1.${method}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...(traceparent && { traceparent }) },
    body: JSON.stringify(request),
  });
  const reply = await response.json();
  if (!response.ok) throw new Error(`${method}: ${reply.message}`);
  return reply;
}

/** Runs `work` while this trace holds the order, or answers 409 when another trace does. */
export async function withOrder(order, traceparent, work) {
  const request = { lock: 'orders', keys: [order] };
  const { status, hold, grants } = await callSidecar('LockService/Acquire', request, traceparent);
  if (status !== 'ACQUIRE_STATUS_GRANTED') return { status: 409, body: { refused: status } };
  try {
    return await work({ depth: Number(grants[0].depth), token: grants[0].fencingToken });
  } finally {
    await callSidecar('LockService/Release', { hold }, traceparent);
  }
}

/** Creates a project if the tenant's quota has room. Repeating it does not count it twice. */
export async function createProject(tenant, id, traceparent) {
  const request = { counter: 'projects', key: tenant, id };
  const { status, limit } = await callSidecar('CounterService/Add', request, traceparent);
  return { status: status === 'ADD_STATUS_ADMITTED' ? 201 : 429, body: { limit } };
}
