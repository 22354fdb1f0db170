# Generated from core/manifests/schema.ts by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: stores.tallylock.dev
spec:
  group: tallylock.dev
  scope: Namespaced
  names:
    kind: Store
    singular: store
    plural: stores
    shortNames:
      - tstore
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
        - name: Backlog
          type: integer
          jsonPath: .status.backlog
        - name: Parked
          type: integer
          jsonPath: .status.parked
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
          description:
            A Store holds the AWS settings of a pair of tables with their stream and queues. A
            namespace needs one only to depart from the defaults.
          properties:
            spec:
              description: What the Store should be.
              type: object
              properties:
                storeName:
                  description:
                    'The name in AWS: the tables are NAME-locks and NAME-counters. Without it, the operator
                    makes one that is unique to this cluster, namespace and Store.'
                  type: string
                  maxLength: 64
                  pattern: ^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$
                management:
                  default: Managed
                  description: Shared uses a store that another cluster manages, and changes nothing in it.
                  type: string
                  enum:
                    - Managed
                    - Shared
                adopt:
                  default: false
                  description: Takes over tables and queues of this name that this Store did not create.
                  type: boolean
                deletionPolicy:
                  default: Retain
                  description: Whether the tables and their data outlive this Store.
                  type: string
                  enum:
                    - Retain
                    - Delete
                billing:
                  description: How the tables are paid for.
                  default:
                    mode: OnDemand
                  type: object
                  properties:
                    mode:
                      default: OnDemand
                      description: Whether AWS charges by request or by provisioned capacity.
                      type: string
                      enum:
                        - OnDemand
                        - Provisioned
                    readUnits:
                      description: Read capacity of each table and of the index.
                      type: integer
                      minimum: 1
                      maximum: 10000000
                      format: int64
                    writeUnits:
                      description: Write capacity of each table and of the index.
                      type: integer
                      minimum: 1
                      maximum: 10000000
                      format: int64
                  x-kubernetes-validations:
                    - rule: (self.mode == 'Provisioned') == has(self.readUnits)
                      message: must be given when mode is Provisioned, and only then
                      fieldPath: .readUnits
                    - rule: (self.mode == 'Provisioned') == has(self.writeUnits)
                      message: must be given when mode is Provisioned, and only then
                      fieldPath: .writeUnits
                encryptionKeyArn:
                  description: The KMS key that encrypts the tables. Without it, a key that AWS owns.
                  type: string
                  maxLength: 256
                  pattern: ^arn:aws[a-z-]*:kms:[a-z0-9-]+:[0-9]{12}:key\/[A-Za-z0-9-]+$
                pointInTimeRecovery:
                  description:
                    Whether DynamoDB keeps continuous backups of the tables; false discards them. Without
                    it, a new table has none and an existing one stays as it is.
                  type: boolean
                tags:
                  description: AWS tags for the tables and queues.
                  default: {}
                  type: object
                  maxProperties: 40
                  additionalProperties:
                    type: string
                    maxLength: 256
                    pattern: ^[A-Za-z0-9 _.:/=+@-]*$
                  x-kubernetes-validations:
                    - rule: self.all(k, k.matches('^[A-Za-z0-9 _.:/=+@-]{1,128}$'))
                      message: every key must be 1 to 128 letters, digits, spaces or _.:/=+@-
                    - rule: "!self.exists(k, k.matches('^([Aa][Ww][Ss]:|tallylock[.]dev/)'))"
                      message: 'no key may start with aws: or tallylock.dev/'
              x-kubernetes-validations:
                - rule: self.management == 'Managed' || has(self.storeName)
                  message: must be given when management is Shared
                  fieldPath: .storeName
                - rule: self.management == 'Managed' || !self.adopt
                  message: cannot be true when management is Shared
                  fieldPath: .adopt
                - rule: self.management == 'Managed' || self.deletionPolicy == 'Retain'
                  message: cannot be Delete when management is Shared
                  fieldPath: .deletionPolicy
                - fieldPath: .storeName
                  message: cannot be changed, added or removed
                  rule:
                    has(self.storeName) == has(oldSelf.storeName) && (!has(self.storeName) || self.storeName ==
                    oldSelf.storeName)
              default:
                management: Managed
                adopt: false
                deletionPolicy: Retain
                billing:
                  mode: OnDemand
                tags: {}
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
                streamArn:
                  type: string
                  description: The stream of the counters table.
                backlog:
                  type: integer
                  description: Unfinished counter entries that the last sweep left.
                  format: int64
                retrying:
                  type: integer
                  description: Messages in the retry queue.
                  format: int64
                parked:
                  type: integer
                  description: Messages in the parked queue, which wait for a person.
                  format: int64
                tagKeys:
                  type: array
                  description: The keys of spec.tags that the operator applied. It removes no others.
                  items:
                    type: string
