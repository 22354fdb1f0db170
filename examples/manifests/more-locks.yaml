# A semaphore: ten connections to each database, of which batch work gets at most four.
apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata:
  name: connections
spec:
  permits: 10
  # Otherwise the parallel branches of one request would share a permit.
  reentrant: false
  groupPermits:
    batch: 4
---
# A hierarchy: a hold on docs/2026 conflicts with docs and with docs/2026/plan.
apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata:
  name: folders
spec:
  hierarchical: true
---
# A scheduled job: however many replicas fire, the next run starts a minute after the last ended.
apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata:
  name: jobs
spec:
  minInterval: 1m
  lockDelay: 10s
---
# Leader election: the holder leads for as long as it lives.
apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata:
  name: leaders
spec:
  maxHold: 0s
