apiVersion: v2
name: tallylock
description: Distributed locks and limit-enforcing counters for Kubernetes, on DynamoDB
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from 1.29. The "-0" admits EKS's version suffixes.
kubeVersion: '>=1.29.0-0'
keywords: [lock, quota, dynamodb, operator]
annotations:
  artifacthub.io/license: Apache-2.0
