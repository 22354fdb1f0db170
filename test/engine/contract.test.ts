import { storeContract } from '../contract/suite.ts';
import { awsSettings } from '../rig/aws.ts';
import { startEngine } from '../rig/engine.ts';

storeContract(
  async () => {
    const { endpoint, close } = await startEngine();
    return { aws: awsSettings(endpoint), close };
  },
  { streamsUnchangedItems: true },
);
