# Generated from core/manifests/schema.ts by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: locks.tallylock.dev
spec:
  group: tallylock.dev
  scope: Namespaced
  names:
    kind: Lock
    singular: lock
    plural: locks
    shortNames:
      - tlock
    categories:
      - tallylock
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Permits
          type: integer
          jsonPath: .spec.permits
        - name: Max Hold
          type: string
          jsonPath: .spec.maxHold
        - name: Store
          type: string
          jsonPath: .status.storeName
        - name: Status
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: A Lock declares a category, such as orders. Each key under it is locked on its own.
          properties:
            spec:
              description: What the Lock should be.
              type: object
              properties:
                ttl:
                  description:
                    How long a timed hold is valid when the caller names no TTL. Without it, 30s or
                    maxHold, whichever is less.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,9}ms|[0-9]{1,9}(\.[0-9]{1,3})?[hms])+$
                  x-kubernetes-validations:
                    - rule: duration(self) >= duration('100ms') && duration(self) <= duration('24h')
                      message: must be from 100ms to 24h
                maxHold:
                  default: 1h
                  description: No renewal or re-entry carries an ownership past this. 0s means no limit.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,9}ms|[0-9]{1,9}(\.[0-9]{1,3})?[hms])+$
                  x-kubernetes-validations:
                    - rule:
                        duration(self) == duration('0s') || duration(self) >= duration('100ms') && duration(self) <=
                        duration('8760h')
                      message: must be 0s, or from 100ms to 8760h
                reentrant:
                  default: true
                  description: Whether the owner of a key may acquire it again while it holds it.
                  type: boolean
                extendOnReentry:
                  default: true
                  description: If false, a nested hold ends no later than the first hold of its owner.
                  type: boolean
                permits:
                  default: 1
                  description: How many permits each key has. More than 1 makes a semaphore.
                  type: integer
                  minimum: 1
                  maximum: 1000000
                  format: int64
                groupPermits:
                  description: The most permits that each named group may hold, inside the key's total.
                  default: {}
                  type: object
                  maxProperties: 64
                  additionalProperties:
                    type: integer
                    minimum: 1
                    maximum: 1000000
                    format: int64
                  x-kubernetes-validations:
                    - rule: self.all(k, k != '' && size(bytes(k)) <= 32)
                      message: every key must have 1 to 32 bytes
                hierarchical:
                  default: false
                  description: If true, keys are paths, and a/b conflicts with a and with a/b/c.
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: cannot be changed
                  type: boolean
                minInterval:
                  default: 0s
                  description: Refuses a new ownership of a key this soon after the last one.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,9}ms|[0-9]{1,9}(\.[0-9]{1,3})?[hms])+$
                  x-kubernetes-validations:
                    - rule: duration(self) >= duration('0s') && duration(self) <= duration('8760h')
                      message: must be from 0s to 8760h
                intervalFrom:
                  description: Where in the last ownership minInterval starts. Absent means End.
                  type: string
                  enum:
                    - End
                    - Start
                lockDelay:
                  default: 0s
                  description: Keeps a key closed this long after a hold expired. A release opens it at once.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,9}ms|[0-9]{1,9}(\.[0-9]{1,3})?[hms])+$
                  x-kubernetes-validations:
                    - rule: duration(self) >= duration('0s') && duration(self) <= duration('8760h')
                      message: must be from 0s to 8760h
                storeRef:
                  default: default
                  description: The Store in this namespace that holds the data. `default` is created on first use.
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: cannot be changed
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
              x-kubernetes-validations:
                - rule:
                    "!has(self.ttl) || duration(self.maxHold) == duration('0s') || duration(self.ttl) <=
                    duration(self.maxHold)"
                  message: must be no longer than maxHold, which is 1h unless you set it
                  fieldPath: .ttl
                - rule: '!self.hierarchical || self.permits == 1'
                  message: cannot be true when permits is more than 1
                  fieldPath: .hierarchical
                - rule: size(self.groupPermits) == 0 || self.permits > 1
                  message: needs permits of more than 1
                  fieldPath: .groupPermits
                - rule: self.groupPermits.all(g, self.groupPermits[g] <= self.permits)
                  message: must give no group more than permits
                  fieldPath: .groupPermits
              default:
                maxHold: 1h
                reentrant: true
                extendOnReentry: true
                permits: 1
                groupPermits: {}
                hierarchical: false
                minInterval: 0s
                lockDelay: 0s
                storeRef: default
            status:
              type: object
              description: What the operator found.
              properties:
                observedGeneration:
                  type: integer
                  description: The generation that the operator last acted on.
                  format: int64
                conditions:
                  type: array
                  description:
                    'Ready: in effect. Reconciling: on its way. Stalled: someone must mend what the message
                    names.'
                  items:
                    type: object
                    required:
                      - type
                      - status
                    properties:
                      type:
                        type: string
                        description: Ready, Reconciling or Stalled.
                      status:
                        type: string
                        description: Whether it holds.
                        enum:
                          - 'True'
                          - 'False'
                          - Unknown
                      reason:
                        type: string
                        description: The cause in one word, for programs.
                      message:
                        type: string
                        description: The cause, for people.
                      lastTransitionTime:
                        type: string
                        description: When status last changed.
                        format: date-time
                      observedGeneration:
                        type: integer
                        description: The generation that this condition describes.
                        format: int64
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                storeName:
                  type: string
                  description: The name of the store in AWS, as `--store` takes it.
