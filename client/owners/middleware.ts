// Serves each request as the owner that its headers name, until its response is over.
import { serveAs, type HeaderSource } from './headers.ts';

interface Request {
  readonly headers: HeaderSource;
}

/** As much of Node's `ServerResponse` as tells that it was sent, or that its caller has gone. */
interface Response {
  readonly closed?: boolean;
  once(event: 'close', listener: () => void): unknown;
}

/** For Express, Connect and NestJS: `app.use(expressOwner)`. */
export function expressOwner(request: Request, response: Response, next: () => void): void {
  serveAs(
    request.headers,
    // Whatever `next` returns, it is the response that ends the scope.
    () => void next(),
    (end) => (response.closed ? end() : response.once('close', end)),
  );
}

/** For Fastify: `app.addHook('onRequest', fastifyOwner)`. */
export function fastifyOwner(
  request: Request,
  reply: { readonly raw: Response },
  done: () => void,
): void {
  expressOwner(request, reply.raw, done);
}
