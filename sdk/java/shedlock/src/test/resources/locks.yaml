apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata: { name: jobs }
spec: { maxHold: 0s }
---
apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata: { name: capped }
spec: { maxHold: 1h }
