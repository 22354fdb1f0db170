// The `Table` port on DynamoDB.
import {
  BatchGetItemCommand,
  DeleteItemCommand,
  GetItemCommand,
  PutItemCommand,
  QueryCommand,
  ScanCommand,
  TransactWriteItemsCommand,
  UpdateItemCommand,
} from '@aws-sdk/client-dynamodb';
import { getInBatches, type ItemsRead } from '../core/batch-read.ts';
import { StoreError } from '../core/errors.ts';
import { joinKey } from '../core/format.ts';
import type {
  Check,
  Item,
  ItemKey,
  Page,
  Query,
  Scan,
  Table,
  TransactionResult,
  Write,
  WriteResult,
} from '../core/table.ts';
import { fromAttributes, toAttributes, type Attributes } from './attributes.ts';
import { Expressions } from './expressions.ts';
import { keyNames } from './tables.ts';
import type { Request, SocketPool, Transport } from './transport.ts';
import {
  keyOf,
  refusedTransaction,
  refusedWrite,
  transactItem,
  writeInput,
  type WriteInput,
} from './writes.ts';

export class DynamoTable implements Table {
  readonly name: string;
  readonly #transport: Transport;
  readonly #pool: SocketPool;

  constructor(name: string, transport: Transport, pool: SocketPool = 'ordinary') {
    this.name = name;
    this.#transport = transport;
    this.#pool = pool;
  }

  async get(key: ItemKey, consistency?: 'eventual'): Promise<Item | undefined> {
    const input = { ...this.#read(), ConsistentRead: consistency === undefined, Key: keyOf(key) };
    const { Item: item } = await this.#send('GetItem', () => new GetItemCommand(input));
    return item && fromAttributes(item);
  }

  getMany(keys: readonly ItemKey[]): Promise<(Item | undefined)[]> {
    return getInBatches(keys, (batch) => this.#getBatch(batch));
  }

  async query({ index, pk, skPrefix, limit, after }: Query): Promise<Page> {
    const [partition, sort] = keyNames(index);
    const expressions = new Expressions();
    const clauses = [expressions.condition({ op: '=', path: partition, value: pk })];
    if (skPrefix) clauses.push(expressions.beginsWith(sort, skPrefix));
    const command = (): QueryCommand =>
      new QueryCommand({
        ...this.#read(),
        ConsistentRead: index === undefined,
        IndexName: index,
        KeyConditionExpression: clauses.join(' AND '),
        Limit: limit,
        ExclusiveStartKey: after && toAttributes(after),
        ...expressions.placeholders(),
      });
    return pageOf(await this.#send('Query', command));
  }

  async scan({ pkPrefix, limit, after }: Scan): Promise<Page> {
    const expressions = new Expressions();
    const command = (): ScanCommand =>
      new ScanCommand({
        ...this.#read(),
        FilterExpression: pkPrefix ? expressions.beginsWith('pk', pkPrefix) : undefined,
        Limit: limit,
        ExclusiveStartKey: after && toAttributes(after),
        ...expressions.placeholders(),
      });
    return pageOf(await this.#send('Scan', command));
  }

  async write(write: Write): Promise<WriteResult> {
    const ReturnConsumedCapacity = this.#transport.metering;
    const Key = keyOf(write.key);
    const input = <Rest extends object>(rest: Rest): WriteInput & Rest =>
      Object.assign(writeInput(this.name, write), { ReturnConsumedCapacity }, rest);
    switch (write.op) {
      case 'update': {
        const command = (): UpdateItemCommand =>
          new UpdateItemCommand(input({ Key, ReturnValues: 'ALL_NEW' as const }));
        const reply = await this.#send('UpdateItem', command, refusedWrite);
        if ('applied' in reply) return reply;
        return { applied: true, item: fromAttributes(reply.Attributes ?? Key) };
      }
      case 'put': {
        let item = Key;
        const command = (): PutItemCommand => {
          item = { ...toAttributes(write.item), ...Key };
          return new PutItemCommand(input({ Item: item }));
        };
        const reply = await this.#send('PutItem', command, refusedWrite);
        // PutItem cannot return the new item. This is how a read would give it back.
        return 'applied' in reply ? reply : { applied: true, item: fromAttributes(item) };
      }
      case 'delete': {
        const command = (): DeleteItemCommand => new DeleteItemCommand(input({ Key }));
        const reply = await this.#send('DeleteItem', command, refusedWrite);
        return 'applied' in reply ? reply : { applied: true, item: undefined };
      }
    }
  }

  async transact(actions: readonly (Write | Check)[], token?: string): Promise<TransactionResult> {
    if (actions.length === 0) return { applied: true };
    const command = (): TransactWriteItemsCommand =>
      new TransactWriteItemsCommand({
        TransactItems: actions.map((action) => transactItem(this.name, action)),
        ClientRequestToken: token,
        ReturnConsumedCapacity: this.#transport.metering,
      });
    const reply = await this.#send('TransactWriteItems', command, refusedTransaction);
    return 'applied' in reply ? reply : { applied: true };
  }

  async #getBatch(keys: readonly ItemKey[]): Promise<ItemsRead> {
    // DynamoDB refuses a key given twice, and answers in any order.
    const id = ({ pk, sk }: Item | ItemKey): string => joinKey(String(pk), String(sk));
    const distinct = [...new Map(keys.map((key) => [id(key), keyOf(key)])).values()];
    const input = {
      RequestItems: { [this.name]: { Keys: distinct, ConsistentRead: true } },
      ReturnConsumedCapacity: this.#transport.metering,
    };
    const reply = await this.#send('BatchGetItem', () => new BatchGetItemCommand(input));
    const items = reply.Responses?.[this.name]?.map(fromAttributes);
    const found = new Map(items?.map((item) => [id(item), item]));
    const unread = new Set(reply.UnprocessedKeys?.[this.name]?.Keys?.map(fromAttributes).map(id));
    const read = keys.filter((key) => !unread.has(id(key)));
    if (read.length > 0) return new Map(read.map((key) => [key, found.get(id(key))]));
    throw new StoreError('throttled', `BatchGetItem on table ${this.name} read none of its keys`);
  }

  #read(): { TableName: string; ConsistentRead: true; ReturnConsumedCapacity?: 'TOTAL' } {
    const { metering } = this.#transport;
    return { TableName: this.name, ConsistentRead: true, ReturnConsumedCapacity: metering };
  }

  #send<Reply extends { $metadata: unknown }, Refused = never>(
    operation: string,
    command: Request<Reply, Refused>['command'],
    refused?: Request<Reply, Refused>['refused'],
  ): Promise<Reply | Refused> {
    return this.#transport.request({
      table: this.name,
      pool: this.#pool,
      operation,
      command,
      refused,
    });
  }
}

function pageOf(reply: { Items?: Attributes[]; LastEvaluatedKey?: Attributes }): Page {
  const { Items: items = [], LastEvaluatedKey: last } = reply;
  return { items: items.map(fromAttributes), next: last && fromAttributes(last) };
}
