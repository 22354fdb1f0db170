// The last service: it joins the caller's lock, and charges the bank under it.
import { createServer } from 'node:http';
import { Tallylock, withOwnerFrom } from 'tallylock/client';

const tallylock = new Tallylock();

async function charge(orderId) {
  return tallylock.withLock('orders', orderId, async ({ grants: [grant], signal }) => {
    await fetch(process.env.NEXT_URL, { method: 'POST', signal });
    return `Node: depth ${grant.depth}, token ${grant.fencingToken}`;
  });
}

const server = createServer((request, response) =>
  withOwnerFrom(request.headers, async () => charge(decodeURIComponent(request.url.slice(1)))).then(
    (answer) => response.end(answer),
    (error) => response.writeHead(503).end(error.message),
  ),
);
server.listen(0, '127.0.0.1', () => console.log(`listening on ${server.address().port}`));
