# Generated from core/manifests/schema.ts by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: counters.tallylock.dev
spec:
  group: tallylock.dev
  scope: Namespaced
  names:
    kind: Counter
    singular: counter
    plural: counters
    shortNames:
      - tcounter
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
        - name: Type
          type: string
          jsonPath: .spec.type
        - name: Limit
          type: integer
          jsonPath: .spec.limit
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
          description: A Counter declares a category, such as projects. Each key is counted on its own.
          properties:
            spec:
              description: What the Counter should be.
              type: object
              properties:
                type:
                  default: Quota
                  description:
                    A Quota counts resources by id against a limit. A Tally sums increments. A Sequence
                    hands out unique, increasing numbers.
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: cannot be changed
                  type: string
                  enum:
                    - Quota
                    - Tally
                    - Sequence
                limit:
                  description: The most that each key may use. Absent means unlimited, and 0 admits nothing.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                overrides:
                  description: Limits of single keys, which take the place of limit.
                  default: {}
                  type: object
                  maxProperties: 2000
                  additionalProperties:
                    type: integer
                    minimum: 0
                    maximum: 9007199254740991
                    format: int64
                  x-kubernetes-validations:
                    - rule: self.all(k, k != '' && size(bytes(k)) <= 512)
                      message: every key must have 1 to 512 bytes
                    - rule: size(self) == 0 || self.map(k, size(bytes(k))).sum() <= 131072
                      message: the keys together must have at most 131072 bytes
                enforcement:
                  default: Hybrid
                  description:
                    Hybrid can pass the limit by the amounts of calls that a fault interrupted. Strict
                    never does, and costs more. Observe admits everything, and reports what it would
                    have refused.
                  type: string
                  enum:
                    - Hybrid
                    - Strict
                    - Observe
                plans:
                  description: Named limits. SetLimit may put a key on one, in place of limit.
                  type: object
                  maxProperties: 100
                  additionalProperties:
                    type: integer
                    minimum: 0
                    maximum: 9007199254740991
                    format: int64
                  x-kubernetes-validations:
                    - rule: self.all(k, k != '' && size(bytes(k)) <= 63)
                      message: every key must have 1 to 63 bytes
                adjustable:
                  description: If true, SetLimit may also give a key a number.
                  type: boolean
                period:
                  description: Starts each key from zero this often. A week starts on Monday.
                  type: string
                  enum:
                    - Hour
                    - Day
                    - Week
                    - Month
                timeZone:
                  description: Whose clocks the periods follow, such as Europe/Berlin. Without it, UTC.
                  type: string
                  maxLength: 64
                  pattern: ^(UTC|[A-Za-z]+(\/[A-Za-z0-9_+-]+){1,2})$
                warnAt:
                  description: Replies say nearLimit once a key has used this percentage of its limit.
                  type: integer
                  minimum: 1
                  maximum: 100
                  format: int64
                start:
                  description: The first number of each key. A key that is below it skips ahead. Without it, 1.
                  type: integer
                  minimum: 1
                  maximum: 9007199254740991
                  format: int64
                shards:
                  description: How many items share the writes of each key. Absent means grow with load.
                  type: integer
                  minimum: 1
                  maximum: 64
                  format: int64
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
                - rule: self.type == 'Quota' || !has(self.limit)
                  message: is only for type Quota
                  fieldPath: .limit
                - rule: self.type == 'Quota' || size(self.overrides) == 0
                  message: is only for type Quota
                  fieldPath: .overrides
                - rule: self.type == 'Quota' || self.enforcement == 'Hybrid'
                  message: can be Strict or Observe only for type Quota
                  fieldPath: .enforcement
                - rule: self.type == 'Tally' || !has(self.shards)
                  message: is only for type Tally
                  fieldPath: .shards
                - rule: self.type == 'Quota' || !has(self.plans)
                  message: is only for type Quota
                  fieldPath: .plans
                - rule: self.type == 'Quota' || !has(self.adjustable)
                  message: is only for type Quota
                  fieldPath: .adjustable
                - rule: self.type == 'Quota' || !has(self.period)
                  message: is only for type Quota
                  fieldPath: .period
                - rule: self.type == 'Quota' || !has(self.warnAt)
                  message: is only for type Quota
                  fieldPath: .warnAt
                - rule: has(self.period) || !has(self.timeZone)
                  message: needs a period
                  fieldPath: .timeZone
                - rule: self.type == 'Sequence' || !has(self.start)
                  message: is only for type Sequence
                  fieldPath: .start
                - fieldPath: .period
                  message: cannot be changed, added or removed
                  rule: "(has(self.period) ? self.period : '') == (has(oldSelf.period) ? oldSelf.period : '')"
                - fieldPath: .timeZone
                  message: cannot be changed
                  rule:
                    "(has(self.timeZone) ? self.timeZone : 'UTC') == (has(oldSelf.timeZone) ? oldSelf.timeZone :
                    'UTC')"
              default:
                type: Quota
                overrides: {}
                enforcement: Hybrid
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
