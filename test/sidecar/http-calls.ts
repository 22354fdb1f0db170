import { request } from 'node:http';
import { text } from 'node:stream/consumers';

/** Unlike `fetch`, it sends whatever headers it is given. An object is sent as JSON. */
export function post(url, body = {}, { headers = {}, method = 'POST', signal = undefined } = {}) {
  return new Promise((resolve, reject) => {
    const all = Object.entries({ 'content-type': 'application/json', ...headers });
    const given = Object.fromEntries(all.filter(([, value]) => value !== undefined));
    request(url, { method, headers: given, signal, agent: false }, async (response) => {
      const raw = await text(response);
      const isJson = response.headers['content-type'] === 'application/json';
      const { statusCode: status, headers } = response;
      resolve({ status, headers, body: isJson ? JSON.parse(raw) : raw });
    })
      .on('error', reject)
      .end(typeof body === 'string' ? body : JSON.stringify(body));
  });
}

export function get(url, headers = {}) {
  return post(url, '', { method: 'GET', headers: { 'content-type': undefined, ...headers } });
}

/** `method` is such as `LockService/Acquire`. */
export function call(server, method, body, options) {
  return post(`http://127.0.0.1:${server.ports.http}/tallylock.v1.${method}`, body, options);
}

/** The sum of the samples whose line starts with this text. */
export async function metric(sidecar, prefix) {
  const { body } = await get(`${sidecar.adminUrl}/metrics`);
  const lines = body.split('\n').filter((line) => line.startsWith(prefix));
  return lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

export const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';
export const traceparent = `00-${TRACE}-00f067aa0ba902b7-01`;
