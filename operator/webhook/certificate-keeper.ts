import { sleep, type Runtime } from '../../core/runtime.ts';
import { CONFLICT, ignoring, NOT_FOUND, type Kube, type KubeObject } from '../kube.ts';
import { jittered } from '../pacing.ts';
import { issue, unexpired, validity, type KeyPair } from './self-signed.ts';

const HOUR_MS = 3_600_000;
const LIFETIME_MS = 365 * 24 * HOUR_MS;
const CHECK_MS = 5_000;

interface Secret extends KubeObject {
  readonly data?: Readonly<Record<string, string>>;
}

interface WebhookConfiguration extends KubeObject {
  readonly webhooks?: readonly { readonly clientConfig: { readonly caBundle?: string } }[];
}

export interface CertificateOptions {
  readonly runtime: Runtime;
  readonly kube: Kube;
  readonly namespace: string;
  readonly installName: string;
  /** With `external`, something else fills the Secret and the CA bundle. */
  readonly certificates: 'self' | 'external';
  readonly serve: (pair: KeyPair, expiresAt: number) => void;
}

/**
 * Keeps the Secret, the API server's trust and the served certificate in step. Every replica runs
 * one; resource versions settle their races.
 */
export class CertificateKeeper {
  readonly #options: CertificateOptions;
  readonly #host: string;
  readonly #secretPath: string;
  readonly #configurationPath: string;
  #served: string | undefined;

  constructor(options: CertificateOptions) {
    const { namespace, installName } = options;
    this.#options = options;
    this.#host = `${installName}.${namespace}.svc`;
    this.#secretPath = `/api/v1/namespaces/${namespace}/secrets/${installName}-webhook`;
    this.#configurationPath = `/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/${installName}`;
  }

  get serving(): boolean {
    return this.#served !== undefined;
  }

  async run(signal: AbortSignal): Promise<void> {
    const { runtime } = this.#options;
    while (!signal.aborted) {
      await this.check().catch((error: unknown) =>
        runtime.log.warn({ err: error }, 'could not check the webhook certificate'),
      );
      await sleep(runtime.clock, jittered(runtime, this.serving ? CHECK_MS : CHECK_MS / 5), signal);
    }
  }

  async check(): Promise<void> {
    const { kube, certificates } = this.#options;
    if (certificates === 'external') {
      return this.#serve(pairOf(await this.#readSecret()));
    }
    // Read before the Secret, so that a slow replica cannot put an older bundle back.
    const configuration = await kube.request<WebhookConfiguration>('GET', this.#configurationPath);
    const secret = await this.#renewed(await this.#readSecret());
    if (!secret) return;

    const caBundle = secret.data?.['ca.crt'];
    const { webhooks = [], metadata } = configuration;
    if (webhooks.some(({ clientConfig }) => clientConfig.caBundle !== caBundle)) {
      const trusting = webhooks.map((webhook) => ({
        ...webhook,
        clientConfig: { ...webhook.clientConfig, caBundle },
      }));
      const patch = { metadata: { resourceVersion: metadata.resourceVersion }, webhooks: trusting };
      await kube.request('PATCH', this.#configurationPath, patch).catch(ignoring(CONFLICT));
      // API servers take a moment to learn of a bundle; the old certificate bridges it.
      if (this.#served && decode(caBundle).includes(this.#served)) return;
    }
    this.#serve(pairOf(secret));
  }

  /** The operator cannot create it: Kubernetes cannot limit that right to one name. */
  async #readSecret(): Promise<Secret> {
    const { kube, certificates, namespace, installName } = this.#options;
    const secret = await kube.request<Secret>('GET', this.#secretPath).catch(ignoring(NOT_FOUND));
    if (secret) return secret;
    const name = `${installName}-webhook`;
    throw new Error(
      certificates === 'external'
        ? `Secret ${name} has not been issued; see its Certificate in namespace ${namespace}`
        : `Secret ${name} is missing; helm upgrade brings it back, empty, to be filled in`,
    );
  }

  /** Nothing when another replica wrote the Secret first. */
  async #renewed(secret: Secret): Promise<Secret | undefined> {
    const { kube, runtime } = this.#options;
    const old = pairOf(secret);
    const valid = validity(old, this.#host);
    const now = Date.now();
    const fresh = valid && now >= valid.from && now < valid.to - (valid.to - valid.from) / 3;
    const bundle = decode(secret.data?.['ca.crt']);
    if (fresh && bundle.includes(old.cert)) return secret;

    const pair = await issue(this.#host, new Date(now - HOUR_MS), new Date(now + LIFETIME_MS));
    // Some replica may still be serving any of these.
    const stillTrusted = valid ? unexpired(bundle, now) : '';
    const data = {
      'tls.crt': encode(pair.cert),
      'tls.key': encode(pair.key),
      'ca.crt': encode(pair.cert + stillTrusted),
    };
    const written = await kube
      .request<Secret>('PUT', this.#secretPath, { ...secret, data })
      .catch(ignoring(CONFLICT));
    if (written) runtime.log.info({ host: this.#host }, 'issued a webhook certificate');
    return written;
  }

  #serve(pair: KeyPair): void {
    if (pair.cert === this.#served) return;
    const valid = validity(pair, this.#host);
    if (!valid) throw new Error(`${this.#secretPath} has no key and certificate for ${this.#host}`);
    this.#options.serve(pair, valid.to);
    this.#served = pair.cert;
  }
}

function pairOf({ data }: Secret): KeyPair {
  return { cert: decode(data?.['tls.crt']), key: decode(data?.['tls.key']) };
}

function decode(base64: string | undefined): string {
  return Buffer.from(base64 ?? '', 'base64').toString();
}

function encode(text: string): string {
  return Buffer.from(text).toString('base64');
}
