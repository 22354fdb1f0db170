// An app keeps its connections from job to job, so that no measurement pays for opening them.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocument } from '@aws-sdk/lib-dynamodb';

import { Tallylock } from '../../client/index.ts';
import { awsSettings } from '../../test/rig/aws.ts';

function kept<T>(open: (address: string) => T): (address: string) => T {
  const opened = new Map<string, T>();
  return (address) => {
    const connection = opened.get(address) ?? open(address);
    opened.set(address, connection);
    return connection;
  };
}

/** The published client, without the retries that would hide an error. */
export const sidecarAt = kept((address) => new Tallylock({ address, retryMs: 0 }));

/** The SDK with its usual retries, and as many sockets as a sidecar has. */
export const storeAt = kept((endpoint) => {
  const requestHandler = { httpAgent: { keepAlive: true, maxSockets: 128 } };
  return DynamoDBDocument.from(new DynamoDB({ ...awsSettings(endpoint), requestHandler }));
});
