// Serves each request as the owner that its headers name, until its response is over.
import { serveAs, type HeaderSource, type Response } from './headers.ts';

interface Request {
  readonly headers: HeaderSource;
}

/** For Express, Connect and NestJS: `app.use(expressOwner)`. */
export function expressOwner(request: Request, response: Response, next: () => void): void {
  // Whatever `next` returns, it is the response that ends the scope.
  serveAs(request.headers, response, () => void next());
}

/** For Fastify: `app.addHook('onRequest', fastifyOwner)`. */
export function fastifyOwner(
  request: Request,
  reply: { readonly raw: Response },
  done: () => void,
): void {
  expressOwner(request, reply.raw, done);
}
