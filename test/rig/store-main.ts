// The embedded store as a program: node store-main.ts PORT [DATA_DIR]
import { startEmbeddedStore } from '../../dev/embedded-store.ts';

const [port, dataDir] = process.argv.slice(2);
const store = await startEmbeddedStore({ port: Number(port), dataDir });
console.log(JSON.stringify({ msg: 'ready', ports: { store: store.port } }));
