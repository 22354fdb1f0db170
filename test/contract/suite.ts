// What Tallylock relies on DynamoDB to do. Every store that its tests run on must pass this.
import { describe } from '@jest/globals';

import { conditionCases } from './conditions.ts';
import { controlPlaneCases } from './control-plane.ts';
import { readCases } from './reads.ts';
import { refusalCases } from './refusals.ts';
import { streamCases, type Departures } from './streams.ts';
import { subjectOn, type Start } from './subject.ts';
import { transactionCases } from './transactions.ts';
import { writeCases } from './writes.ts';

export function storeContract(start: Start, departures: Departures = {}): void {
  const subject = subjectOn(start);
  describe('writes', () => writeCases(subject));
  describe('conditions', () => conditionCases(subject));
  describe('reads', () => readCases(subject));
  describe('transactions', () => transactionCases(subject));
  describe('refusals', () => refusalCases(subject));
  describe('streams', () => streamCases(subject, departures));
  describe('control plane', () => controlPlaneCases(subject));
}
