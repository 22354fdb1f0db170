// Event source mappings. One is a store's when it joins that store's stream or queue to one of the
// configured functions; other readers of the stream are left alone.
import { isDeepStrictEqual } from 'node:util';
import type {
  CreateEventSourceMappingRequest,
  EventSourceMappingConfiguration as Mapping,
  UpdateEventSourceMappingRequest,
} from '@aws-sdk/client-lambda';
import { provisioning } from '../verdict.ts';
import { tolerating, type Aws } from './clients.ts';

export type MappingSettings = Omit<UpdateEventSourceMappingRequest, 'UUID' | 'FunctionName'>;

export interface WantedMapping {
  readonly functionName: string;
  readonly sourceArn: string;
  readonly settings: MappingSettings;
  readonly startingPosition?: CreateEventSourceMappingRequest['StartingPosition'];
  /** Runs before a mapping is created. */
  readonly makeRoom?: () => Promise<void>;
}

/** Says whether the mapping is running; if not, it is on its way there. */
export async function ensureMapping(aws: Aws, wanted: WantedMapping): Promise<boolean> {
  const { functionName: FunctionName, sourceArn: EventSourceArn, settings } = wanted;
  const found = await listMappings(aws, FunctionName, EventSourceArn);
  const [mapping, ...duplicates] = found.filter(({ State }) => State !== 'Deleting');
  for (const duplicate of duplicates) await deleteMapping(aws, duplicate);
  if (!mapping) {
    if (found.length > 0) throw provisioning(`an old mapping of ${EventSourceArn} is Deleting`);
    await wanted.makeRoom?.();
    const created = await aws.lambda
      .createEventSourceMapping({
        ...settings,
        FunctionName,
        EventSourceArn,
        StartingPosition: wanted.startingPosition,
      })
      // Lists lag behind a create.
      .catch(tolerating('ResourceConflictException'));
    return created?.State === 'Enabled';
  }
  if (mapping.State !== 'Enabled' && mapping.State !== 'Disabled') return false;
  if (mapping.State === 'Enabled' && hasSettings(mapping, settings)) return true;
  const update = { ...settings, UUID: mapping.UUID, Enabled: true };
  return (await aws.lambda.updateEventSourceMapping(update)).State === 'Enabled';
}

/** Deletes a function's mappings whose source passes the test. */
export async function deleteMappings(
  aws: Aws,
  functionName: string,
  isDoomed: (sourceArn: string) => boolean,
): Promise<void> {
  for (const mapping of await listMappings(aws, functionName)) {
    if (mapping.State === 'Deleting' || !isDoomed(mapping.EventSourceArn ?? '')) continue;
    await deleteMapping(aws, mapping);
  }
}

function hasSettings(mapping: Mapping, settings: MappingSettings): boolean {
  const comparable = (of: Mapping | MappingSettings): Record<string, unknown> => ({
    ...of,
    FunctionResponseTypes: of.FunctionResponseTypes?.toSorted() ?? [],
    DestinationConfig: of.DestinationConfig?.OnFailure?.Destination,
    // A set of parsed patterns, since neither their order nor their spelling comes back as sent.
    FilterCriteria: new Set(
      of.FilterCriteria?.Filters?.map(({ Pattern }): unknown => JSON.parse(Pattern ?? '{}')),
    ),
  });
  const [now, wanted] = [comparable(mapping), comparable(settings)];
  return Object.keys(settings).every((name) => isDeepStrictEqual(now[name], wanted[name]));
}

async function listMappings(
  { lambda }: Aws,
  FunctionName: string,
  EventSourceArn?: string,
): Promise<Mapping[]> {
  const mappings: Mapping[] = [];
  let Marker: string | undefined;
  do {
    const page = await lambda
      .listEventSourceMappings({ FunctionName, EventSourceArn, Marker })
      .catch(tolerating('ResourceNotFoundException'));
    mappings.push(...(page?.EventSourceMappings ?? []));
    Marker = page?.NextMarker;
  } while (Marker);
  return mappings;
}

async function deleteMapping({ lambda }: Aws, { UUID }: Mapping): Promise<void> {
  await lambda.deleteEventSourceMapping({ UUID }).catch(tolerating('ResourceNotFoundException'));
}
