import { createServer } from 'node:http';

/** Serves `POST /<route>/<argument>/…` on a free loopback port, and logs which. */
export function serve(routes) {
  const server = createServer(async (request, response) => {
    const [, route, ...args] = request.url.split('/');
    const { status, body } = Object.hasOwn(routes, route)
      ? await routes[route](args, request.headers.traceparent).catch((error) => ({
          status: 500,
          body: { error: error.message },
        }))
      : { status: 404, body: {} };
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  server.listen(0, '127.0.0.1', () => {
    console.log(JSON.stringify({ msg: 'ready', ports: { http: server.address().port } }));
  });
}
