// The shapes of DynamoDB's JSON protocol that the embedded store looks into.

export interface WireValue {
  readonly S?: string;
  readonly N?: string;
  readonly B?: string;
  readonly BOOL?: boolean;
  readonly NULL?: boolean;
  readonly SS?: readonly string[];
  readonly NS?: readonly string[];
  readonly BS?: readonly string[];
  readonly L?: readonly WireValue[];
  readonly M?: WireItem;
}

export type WireItem = Readonly<Record<string, WireValue>>;

export type Input = Readonly<Record<string, unknown>>;

export interface StreamSpecification {
  readonly StreamEnabled: boolean;
  readonly StreamViewType?: string;
}

export type KeySchema = readonly { readonly AttributeName: string; readonly KeyType: string }[];

interface IndexDescription {
  readonly IndexName: string;
  readonly KeySchema: KeySchema;
}

export interface TableDescription {
  readonly TableName: string;
  readonly TableArn: string;
  readonly TableStatus: string;
  readonly KeySchema: KeySchema;
  readonly GlobalSecondaryIndexes?: readonly IndexDescription[];
  readonly LocalSecondaryIndexes?: readonly IndexDescription[];
  readonly StreamSpecification?: StreamSpecification;
  readonly LatestStreamArn?: string;
  readonly LatestStreamLabel?: string;
  readonly DeletionProtectionEnabled?: boolean;
}

/** An error reply, in the form that dynalite gives its own. */
export class ServiceError extends Error {
  readonly statusCode: number;
  readonly body: object;

  constructor(type: string, message: string, details: object = {}, statusCode = 400) {
    super(message);
    this.statusCode = statusCode;
    this.body = { __type: `com.amazonaws.dynamodb.v20120810#${type}`, message, ...details };
  }
}

export function isServiceError(error: unknown): error is ServiceError {
  return isObject(error) && 'statusCode' in error && 'body' in error;
}

export const invalid = (message: string): ServiceError =>
  new ServiceError('ValidationException', message);

export const notFound = (what: string): ServiceError =>
  new ServiceError('ResourceNotFoundException', `Requested resource not found: ${what}`);

export function isObject(value: unknown): value is Input {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function text(input: Input, field: string): string {
  const value = input[field];
  if (typeof value !== 'string' || value === '') throw invalid(`${field} must be a string`);
  return value;
}

export function structure(input: Input, field: string): Input {
  const value = input[field];
  if (!isObject(value)) throw invalid(`${field} must be an object`);
  return value;
}

export function structures(input: Input, field: string): Input[] {
  const value = input[field];
  if (!Array.isArray(value) || !value.every(isObject)) {
    throw invalid(`${field} must be a list of objects`);
  }
  return value;
}
