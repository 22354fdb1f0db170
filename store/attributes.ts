// Items and values in DynamoDB's notation.
import type { AttributeValue } from '@aws-sdk/client-dynamodb';
import { convertToAttr, convertToNative } from '@aws-sdk/util-dynamodb';
import type { Item, Value } from '../core/table.ts';

export type Attributes = Record<string, AttributeValue>;

const MARSHALLING = {
  removeUndefinedValues: true,
  // Or a map with a key named "constructor" would be taken for a class instance, and refused.
  convertClassInstanceToMap: true,
};

export function toAttribute(value: Value): AttributeValue {
  // The SDK asks a dozen other questions first.
  if (typeof value === 'string') return { S: value };
  if (Number.isSafeInteger(value)) return { N: String(value) };
  return convertToAttr(value, MARSHALLING);
}

export function toAttributes(item: Item): Attributes {
  return convertToAttr(item, MARSHALLING).M as Attributes;
}

export function fromAttributes(attributes: Attributes): Item {
  return convertToNative({ M: attributes }) as Item;
}
