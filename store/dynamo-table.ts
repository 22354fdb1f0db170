// The `Table` port on DynamoDB.
import {
  BatchGetCommand,
  DeleteCommand,
  GetCommand,
  PutCommand,
  QueryCommand,
  ScanCommand,
  TransactWriteCommand,
  UpdateCommand,
} from '@aws-sdk/lib-dynamodb';
import { marshall, unmarshall } from '@aws-sdk/util-dynamodb';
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
import { Expressions } from './expressions.ts';
import { keyNames } from './tables.ts';
import { MARSHALLING, type SocketPool, type Request, type Transport } from './transport.ts';
import { keyOf, refusedTransaction, refusedWrite, transactItem, writeInput } from './writes.ts';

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
    const ConsistentRead = consistency === undefined;
    const command = new GetCommand({ ...this.#read(), ConsistentRead, Key: keyOf(key) });
    const reply = await this.#send('GetItem', (client, options) => client.send(command, options));
    return reply.Item;
  }

  getMany(keys: readonly ItemKey[]): Promise<(Item | undefined)[]> {
    return getInBatches(keys, (batch) => this.#getBatch(batch));
  }

  async query({ index, pk, skPrefix, limit, after }: Query): Promise<Page> {
    const [partition, sort] = keyNames(index);
    const expressions = new Expressions();
    const clauses = [expressions.condition({ op: '=', path: partition, value: pk })];
    if (skPrefix) clauses.push(expressions.beginsWith(sort, skPrefix));
    const command = new QueryCommand({
      ...this.#read(),
      ConsistentRead: index === undefined,
      IndexName: index,
      KeyConditionExpression: clauses.join(' AND '),
      Limit: limit,
      ExclusiveStartKey: after,
      ...expressions.placeholders(),
    });
    const reply = await this.#send('Query', (client, options) => client.send(command, options));
    return { items: reply.Items ?? [], next: reply.LastEvaluatedKey };
  }

  async scan({ pkPrefix, limit, after }: Scan): Promise<Page> {
    const expressions = new Expressions();
    const command = new ScanCommand({
      ...this.#read(),
      FilterExpression: pkPrefix ? expressions.beginsWith('pk', pkPrefix) : undefined,
      Limit: limit,
      ExclusiveStartKey: after,
      ...expressions.placeholders(),
    });
    const reply = await this.#send('Scan', (client, options) => client.send(command, options));
    return { items: reply.Items ?? [], next: reply.LastEvaluatedKey };
  }

  async write(write: Write): Promise<WriteResult> {
    const input = {
      ...writeInput(this.name, write),
      ReturnConsumedCapacity: this.#transport.metering,
    };
    const Key = keyOf(write.key);
    switch (write.op) {
      case 'update': {
        const command = new UpdateCommand({ ...input, Key, ReturnValues: 'ALL_NEW' });
        const reply = await this.#send('UpdateItem', (c, o) => c.send(command, o), refusedWrite);
        return 'applied' in reply ? reply : { applied: true, item: reply.Attributes ?? Key };
      }
      case 'put': {
        const item = { ...write.item, ...Key };
        const command = new PutCommand({ ...input, Item: item });
        const reply = await this.#send('PutItem', (c, o) => c.send(command, o), refusedWrite);
        if ('applied' in reply) return reply;
        // PutItem cannot return the new item. This is how a read would give it back.
        return { applied: true, item: unmarshall(marshall(item, MARSHALLING)) };
      }
      case 'delete': {
        const command = new DeleteCommand({ ...input, Key });
        const reply = await this.#send('DeleteItem', (c, o) => c.send(command, o), refusedWrite);
        return 'applied' in reply ? reply : { applied: true, item: undefined };
      }
    }
  }

  async transact(actions: readonly (Write | Check)[], token?: string): Promise<TransactionResult> {
    if (actions.length === 0) return { applied: true };
    const command = new TransactWriteCommand({
      TransactItems: actions.map((action) => transactItem(this.name, action)),
      ClientRequestToken: token,
      ReturnConsumedCapacity: this.#transport.metering,
    });
    const reply = await this.#send(
      'TransactWriteItems',
      (client, options) => client.send(command, options),
      refusedTransaction,
    );
    return 'applied' in reply ? reply : { applied: true };
  }

  async #getBatch(keys: readonly ItemKey[]): Promise<ItemsRead> {
    // DynamoDB refuses a key given twice, and answers in any order.
    const id = ({ pk, sk }: Item | ItemKey): string => joinKey(String(pk), String(sk));
    const distinct = [...new Map(keys.map((key) => [id(key), keyOf(key)])).values()];
    const command = new BatchGetCommand({
      RequestItems: { [this.name]: { Keys: distinct, ConsistentRead: true } },
      ReturnConsumedCapacity: this.#transport.metering,
    });
    const reply = await this.#send('BatchGetItem', (c, o) => c.send(command, o));
    const found = new Map(reply.Responses?.[this.name]?.map((item) => [id(item), item]));
    const unread = new Set(reply.UnprocessedKeys?.[this.name]?.Keys?.map(id));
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
    send: Request<Reply, Refused>['send'],
    refused?: Request<Reply, Refused>['refused'],
  ): Promise<Reply | Refused> {
    return this.#transport.request({
      table: this.name,
      pool: this.#pool,
      operation,
      send,
      refused,
    });
  }
}
