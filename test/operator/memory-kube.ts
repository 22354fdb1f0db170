import { KubeError, type Kube, type Method } from '../../operator/kube.ts';

interface Stored {
  metadata?: { name?: string; resourceVersion?: string };
}

/**
 * Objects by path, with the API server's rule on resource versions. For tests on virtual time,
 * which a real server cannot follow; test/cluster runs the same code against a real one.
 */
export function memoryKube(initial: Record<string, object> = {}) {
  const objects = new Map();
  const writes: string[] = [];
  let version = 0;
  const put = (path: string, object: Stored) => {
    const metadata = { ...object.metadata, resourceVersion: String(++version) };
    objects.set(path, JSON.parse(JSON.stringify({ ...object, metadata })));
    return objects.get(path);
  };
  for (const [path, object] of Object.entries(initial)) put(path, object);

  async function request(method: Method, collection: string, body: Stored = {}) {
    const path = method === 'POST' ? `${collection}/${body.metadata?.name}` : collection;
    const old = objects.get(path);
    if (!old && method !== 'POST') throw new KubeError(404, 'not found');
    if (method === 'GET') return old;
    if (old?.metadata.resourceVersion !== body.metadata?.resourceVersion) {
      throw new KubeError(409, 'conflict');
    }
    writes.push(path);
    return put(path, method === 'PATCH' ? { ...old, ...body } : body);
  }
  const kube: Kube = { request, watch: () => Promise.reject(new Error('nothing here watches')) };
  return { kube, objects, writes, put };
}
