// One version's count function on a table's stream: node count-main.ts HANDLER STREAMS TABLE
import { startStreamRunner } from '../../dev/stream-runner.ts';
import { awsSettings } from '../rig/aws.ts';

const [handlerModule, streamsModule, table] = process.argv.slice(2);
const { handler } = await import(handlerModule);
const { STREAM_FILTERS: filters } = await import(streamsModule);
const aws = awsSettings(String(process.env.AWS_ENDPOINT_URL));
await startStreamRunner({ aws, table, handler, filters });
console.log(JSON.stringify({ msg: 'ready' }));
