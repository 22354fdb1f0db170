// The settings of a Lock or Counter, for people.
import { LOCK_DEFAULTS, type Definition } from '../../core/definitions/types.ts';
import { quote } from '../../core/errors.ts';
import { specOf } from '../../core/manifests/spec-of.ts';

const MAX_KEYS_SHOWN = 5;

/** Where a slip would hurt most, so they are shown at their defaults too. */
const ALWAYS_SHOWN = ['ttl', 'maxHold', 'type', 'limit', 'enforcement'];

const DEFAULTS = new Map(Object.entries(specOf({ ...LOCK_DEFAULTS, name: '' })));

/** Such as `type=Quota limit=100 enforcement=Hybrid overrides.acme=500`. */
export function formatSettings(kind: Definition['kind'], spec: object): string {
  const fields = new Map<string, unknown>(Object.entries(spec));
  if (kind === 'Counter' && fields.get('type') !== 'Quota') fields.delete('enforcement');
  if (fields.get('type') === 'Quota' && !fields.has('limit')) fields.set('limit', 'unlimited');
  const others = [...fields.keys()].filter(
    (name) => !ALWAYS_SHOWN.includes(name) && fields.get(name) !== DEFAULTS.get(name),
  );
  return [...ALWAYS_SHOWN.filter((name) => fields.has(name)), ...others.sort()]
    .flatMap((name) => formatField(name, fields.get(name)))
    .join(' ');
}

function formatField(name: string, value: unknown): string[] {
  if (typeof value !== 'object' || value === null) return [`${name}=${value}`];
  const entries = Object.entries(value).map(
    ([key, number]) => `${name}.${/^[\w.@/-]+$/.test(key) ? key : quote(key)}=${number}`,
  );
  const more = entries.splice(MAX_KEYS_SHOWN).length;
  return more > 0 ? [...entries, `(and ${more} more)`] : entries;
}
