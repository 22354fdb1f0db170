// Whether a sidecar keeps anything for keys that it is done with.
import { median, Samples, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';

const MARKS = [100_000, 250_000, 500_000, 1_000_000];
const KEYS_PER_READING = 1000;

/** Memory rises and falls with each collection, so a figure is the median of the last readings. */
const READINGS = 20;

/** One run, whatever is asked for. It measures no time, so it goes around the proxy. */
export function millionKeys(): Promise<Findings> {
  return Lab.use(async (lab) => {
    const [sidecar, app] = [
      await lab.startSidecar({ endpoint: lab.directEndpoint }),
      lab.startApp(),
    ];
    const samples = new Samples({ resident: 'resident, MB', peak: 'peak so far, MB' });
    const readings: number[] = [];
    const residents: number[] = [];
    for (const mark of MARKS) {
      while (readings.length * KEYS_PER_READING < mark) {
        const first = readings.length * KEYS_PER_READING;
        await app.run('useKeysOnce', { sidecar: sidecar.address, first, keys: KEYS_PER_READING });
        readings.push(sidecar.residentMb());
      }
      const resident = median(readings.slice(-READINGS));
      residents.push(resident);
      samples.add(mark.toLocaleString('en-US'), { resident, peak: sidecar.peakMb() });
      console.error(`${mark} keys: ${Math.round(resident)} MB`);
    }
    const growth = (residents.at(-1) ?? NaN) / (residents[0] ?? NaN);
    return {
      table: samples.table('distinct keys'),
      targets: [
        { what: 'A million keys: memory ÷ that at 100,000', values: [growth], atMost: 1.2 },
      ],
    };
  });
}
