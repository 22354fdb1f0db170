// One gRPC call on one HTTP/2 stream.
import { constants, type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import { quote } from '../../core/errors.ts';
import { after } from '../../store/node-runtime.ts';
import { Deframer, frame, timeoutMsOf, trailersOf, type Status } from './wire.ts';

const HEADERS = {
  ':status': 200,
  'content-type': 'application/grpc+proto',
  'grpc-accept-encoding': 'identity,deflate,gzip',
};

const CANCELS = [constants.NGHTTP2_CANCEL, constants.NGHTTP2_NO_ERROR];

const TOO_LATE: Status = { code: 'deadline_exceeded', message: "the call's deadline has passed" };
const NO_REQUEST: Status = {
  code: 'invalid_argument',
  message: 'the request ended without a whole message',
};

/** How the calls of one method are served. */
export interface GrpcRoute {
  encode(reply: never): Uint8Array;
  serve(call: GrpcCall<never>, headers: IncomingHttpHeaders): void;
}

export class GrpcCall<Reply> {
  /** Called once the stream has closed, for whatever reason, or the deadline has passed. */
  onOver: ((disconnected: boolean) => void) | undefined;
  readonly #stream: ServerHttp2Stream;
  readonly #encode: (reply: Reply) => Uint8Array;
  readonly #encoding: string | undefined;
  #stopTimer: (() => void) | undefined;
  #ended = false;
  #disconnected = false;

  constructor(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    encode: (reply: Reply) => Uint8Array,
  ) {
    this.#stream = stream;
    this.#encode = encode;
    this.#encoding = headers['grpc-encoding']?.toString();
    stream.on('aborted', this.#aborted.bind(this)).on('close', this.#over.bind(this));
    const timeout = headers['grpc-timeout'];
    if (timeout !== undefined) this.#limitTime(timeout.toString());
  }

  get writable(): boolean {
    return !this.#ended && !this.#stream.closed && !this.#stream.destroyed;
  }

  /** For a method that takes one message. Whatever follows that one is dropped. */
  readOne(take: (message: Buffer) => void): void {
    const stop = this.readEach(
      (message) => {
        stop();
        take(message);
      },
      () => this.end(NO_REQUEST),
    );
  }

  /** Returns the function that stops it, and lets go of all that it kept. */
  readEach(take: (message: Buffer) => void, ended: () => void): () => void {
    const stream = this.#stream;
    const deframer = new Deframer(this.#encoding);
    let reading = true;
    const read = (chunk: Buffer): void => {
      deframer.push(chunk);
      while (reading && this.writable) {
        const next = deframer.next();
        if (!next) break;
        if (Buffer.isBuffer(next)) take(next);
        else this.end(next);
      }
      if (!this.writable) stop();
      // Or a caller that asks without reading could pile up replies.
      if (reading && stream.writableNeedDrain) stream.pause().once('drain', () => stream.resume());
    };
    const stop = (): void => {
      reading = false;
      stream.off('data', read).off('end', ended);
    };
    stream.on('data', read).on('end', ended);
    return stop;
  }

  write(reply: Reply, done?: () => void): void {
    if (!this.writable) return;
    try {
      const framed = frame(this.#encode(reply));
      if (!this.#stream.headersSent) this.#stream.respond(HEADERS, { waitForTrailers: true });
      this.#stream.write(framed, done);
    } catch (error) {
      this.end({ code: 'internal', message: `could not send the reply: ${quote(String(error))}` });
    }
  }

  end(failure?: Status): void {
    if (!this.writable) return;
    this.#ended = true;
    const stream = this.#stream;
    const trailers = trailersOf(failure);
    if (!stream.headersSent) {
      return stream.respond({ ...HEADERS, ...trailers }, { endStream: true });
    }
    stream.once('wantTrailers', () => stream.sendTrailers(trailers)).end();
  }

  #limitTime(timeout: string): void {
    const timeoutMs = timeoutMsOf(timeout);
    if (timeoutMs === undefined) {
      const message = `grpc-timeout ${quote(timeout)} is malformed`;
      return this.end({ code: 'invalid_argument', message });
    }
    this.#stopTimer = after(timeoutMs, () => {
      this.end(TOO_LATE);
      this.#over();
    });
  }

  /** Node gives a stream the code CANCEL when its socket closes too, so this asks the socket. */
  #aborted(): void {
    const { session, rstCode } = this.#stream;
    const connected = session?.destroyed === false && !session.socket.destroyed;
    this.#disconnected = !connected || !CANCELS.includes(rstCode);
  }

  #over(): void {
    this.#stopTimer?.();
    this.onOver?.(this.#disconnected);
  }
}
