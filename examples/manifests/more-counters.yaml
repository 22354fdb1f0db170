# A quota that no fault may push over its limit.
apiVersion: tallylock.dev/v1alpha1
kind: Counter
metadata:
  name: seats
spec:
  limit: 5
  enforcement: Strict
---
# A sum that takes more writes than one item could.
apiVersion: tallylock.dev/v1alpha1
kind: Counter
metadata:
  name: page-views
spec:
  type: Tally
---
# Unique, increasing numbers. There may be gaps.
apiVersion: tallylock.dev/v1alpha1
kind: Counter
metadata:
  name: tickets
spec:
  type: Sequence
