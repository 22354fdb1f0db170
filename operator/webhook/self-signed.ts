import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';

/** Both in PEM. */
export interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };

/** A serving certificate that is its own root, so there is no authority's key to guard. */
export async function issue(host: string, notBefore: Date, notAfter: Date): Promise<KeyPair> {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    // Verifiers look roots up by name, and an old and a new one are trusted side by side.
    name: `CN=tallylock-webhook-${notAfter.getTime()}`,
    notBefore,
    notAfter,
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: host }]),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    ],
  });
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' });
  return { cert: `${certificate.toString('pem')}\n`, key: key.toString() };
}

/** When a pair is valid, or nothing if it is damaged or for another host. */
export function validity(pair: KeyPair, host: string): { from: number; to: number } | undefined {
  try {
    const certificate = new X509Certificate(pair.cert);
    if (!certificate.checkHost(host) || !certificate.checkPrivateKey(createPrivateKey(pair.key))) {
      return undefined;
    }
    return { from: Date.parse(certificate.validFrom), to: Date.parse(certificate.validTo) };
  } catch {
    return undefined;
  }
}

/** The certificates of a PEM bundle that can be read and have not run out. */
export function unexpired(bundle: string, now: number): string {
  const isLive = (pem: string): boolean => {
    try {
      return Date.parse(new X509Certificate(pem).validTo) > now;
    } catch {
      return false;
    }
  };
  return bundle
    .split(/(?=-----BEGIN )/)
    .filter(isLive)
    .join('');
}
