// Runs on the embedded store. With TALLYLOCK_CONTRACT_REGION set it runs on real DynamoDB instead,
// as the AWS profile TALLYLOCK_CONTRACT_PROFILE, and makes and deletes tables named `contract-…`.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';

import { startEmbeddedStore } from '../../dev/embedded-store.ts';
import { awsSettings } from '../rig/aws.ts';
import { storeContract } from './suite.ts';

const { TALLYLOCK_CONTRACT_REGION: region, TALLYLOCK_CONTRACT_PROFILE: profile = 'default' } =
  process.env;

storeContract(async () => {
  if (region) {
    const client = new DynamoDBClient({ region, profile });
    return {
      aws: { region, credentials: client.config.credentials },
      close: async () => client.destroy(),
    };
  }
  const { endpoint, close } = await startEmbeddedStore({ port: 0 });
  return { aws: awsSettings(endpoint), close };
});
