AWSTemplateFormatVersion: '2010-09-09'
Transform: AWS::Serverless-2016-10-31
Description: >-
  Tallylock's functions, roles and alarms. One stack serves every store in its region whose name
  starts with StorePrefix. The operator creates the tables, queues and event source mappings.

Parameters:
  ClusterName:
    Description: The EKS cluster whose operator gets its role through Pod Identity. Empty for none.
    Type: String
    Default: ''
    AllowedPattern: '([0-9A-Za-z][0-9A-Za-z_-]{0,99})?'
  OperatorNamespace:
    Description: The namespace that the chart is installed in.
    Type: String
    Default: tallylock
    AllowedPattern: '[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?'
  StorePrefix:
    Description: The roles reach only stores whose names start with this. The chart's aws.namePrefix.
    Type: String
    Default: tallylock-
    AllowedPattern: '[a-z0-9][a-z0-9-]{0,23}'
  DeployFunctions:
    Description: Locks alone need no functions, queues or alarms.
    Type: String
    Default: 'true'
    AllowedValues: ['true', 'false']
  EncryptionKeyArns:
    Description: The KMS keys that Stores name in encryptionKeyArn, separated by commas.
    Type: String
    Default: ''
  AlarmTopicArn:
    Description: An SNS topic that hears of every alarm.
    Type: String
    Default: ''
  LogRetentionDays:
    Type: Number
    Default: 30
    AllowedValues: [14, 30, 60, 90, 180, 365]

Conditions:
  HasCluster: !Not [!Equals [!Ref ClusterName, '']]
  HasFunctions: !Equals [!Ref DeployFunctions, 'true']
  HasKeys: !Not [!Equals [!Ref EncryptionKeyArns, '']]
  HasTopic: !Not [!Equals [!Ref AlarmTopicArn, '']]

Globals:
  Function:
    Runtime: nodejs24.x
    Architectures: [arm64]
    MemorySize: 512
    # The retry queue hides a message for at least six times this.
    Timeout: 60

Resources:
  CountFunction:
    Type: AWS::Serverless::Function
    Condition: HasFunctions
    Properties:
      Description: Brings eventual counts up to date from the stream of a counters table
      # Written by `npm run bundle:lambdas`.
      CodeUri: dist/
      Handler: count.handler
      Role: !GetAtt CountRole.Arn
      LoggingConfig: { LogGroup: !Ref CountLogs }

  RedriveFunction:
    Type: AWS::Serverless::Function
    Condition: HasFunctions
    Properties:
      Description: Applies the stream batches that the count function gave up on
      CodeUri: dist/
      Handler: redrive.handler
      Role: !GetAtt RedriveRole.Arn
      LoggingConfig: { LogGroup: !Ref RedriveLogs }

  CountLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasFunctions
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-count
      RetentionInDays: !Ref LogRetentionDays

  RedriveLogs:
    Type: AWS::Logs::LogGroup
    Condition: HasFunctions
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-redrive
      RetentionInDays: !Ref LogRetentionDays

  CountRole:
    Type: AWS::IAM::Role
    Condition: HasFunctions
    Properties:
      AssumeRolePolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Effect: Allow
            Action: sts:AssumeRole
            Principal: { Service: lambda.amazonaws.com }
      Policies:
        - PolicyName: count
          PolicyDocument:
            Version: '2012-10-17'
            Statement:
              - Sid: CountEntries
                Effect: Allow
                Action:
                  - dynamodb:BatchGetItem
                  - dynamodb:GetItem
                  - dynamodb:PutItem
                  - dynamodb:UpdateItem
                Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
              # Lambda makes the calls of the next four statements, as this role.
              - Sid: LambdaReadsStream
                Effect: Allow
                Action: [dynamodb:DescribeStream, dynamodb:GetRecords, dynamodb:GetShardIterator]
                Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters/stream/*
              - Sid: LambdaListsStreams
                Effect: Allow
                Action: dynamodb:ListStreams
                Resource: '*'
              - Sid: LambdaReportsFailures
                Effect: Allow
                Action: sqs:SendMessage
                Resource: !Sub arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:${StorePrefix}*-retry
              - Sid: LambdaLogs
                Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt CountLogs.Arn

  RedriveRole:
    Type: AWS::IAM::Role
    Condition: HasFunctions
    Properties:
      AssumeRolePolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Effect: Allow
            Action: sts:AssumeRole
            Principal: { Service: lambda.amazonaws.com }
      Policies:
        - PolicyName: redrive
          PolicyDocument:
            Version: '2012-10-17'
            Statement:
              - Sid: CountEntries
                Effect: Allow
                Action:
                  - dynamodb:BatchGetItem
                  - dynamodb:GetItem
                  - dynamodb:PutItem
                  - dynamodb:UpdateItem
                Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
              - Sid: Sweep
                Effect: Allow
                Action: dynamodb:Query
                Resource:
                  - !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
                  - !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters/index/unfinished
              - Sid: ReadRecordsBack
                Effect: Allow
                Action: [dynamodb:GetRecords, dynamodb:GetShardIterator]
                Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters/stream/*
              # Lambda makes the calls of the next two statements, as this role.
              - Sid: LambdaReadsQueue
                Effect: Allow
                Action: [sqs:DeleteMessage, sqs:GetQueueAttributes, sqs:ReceiveMessage]
                Resource: !Sub arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:${StorePrefix}*-retry
              - Sid: LambdaLogs
                Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt RedriveLogs.Arn

  OperatorPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: What Tallylock's operator needs
      PolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Sid: ManageTables
            Effect: Allow
            Action:
              - dynamodb:CreateTable
              - dynamodb:DeleteTable
              - dynamodb:DescribeContinuousBackups
              - dynamodb:DescribeTable
              - dynamodb:DescribeTimeToLive
              - dynamodb:ListTagsOfResource
              - dynamodb:TagResource
              - dynamodb:UntagResource
              - dynamodb:UpdateContinuousBackups
              - dynamodb:UpdateTable
              - dynamodb:UpdateTimeToLive
            Resource:
              - !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-locks
              - !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
          - Sid: SaveDefinitions
            Effect: Allow
            Action:
              - dynamodb:BatchGetItem
              - dynamodb:DeleteItem
              - dynamodb:GetItem
              - dynamodb:PutItem
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-locks
            Condition:
              ForAllValues:StringEquals: { dynamodb:LeadingKeys: [definitions] }
          - Sid: Sweep
            Effect: Allow
            Action:
              - dynamodb:BatchGetItem
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
              # Once for each store, to index the keys that version 0.1.0 left.
              - dynamodb:Scan
              - dynamodb:UpdateItem
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
          - Sid: FindUnfinished
            Effect: Allow
            Action: dynamodb:Query
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters/index/unfinished
          - !If
            - HasFunctions
            - Sid: ManageQueues
              Effect: Allow
              Action:
                - sqs:CreateQueue
                - sqs:DeleteQueue
                - sqs:GetQueueAttributes
                - sqs:GetQueueUrl
                - sqs:ListQueueTags
                - sqs:SetQueueAttributes
                - sqs:TagQueue
                - sqs:UntagQueue
              Resource:
                - !Sub arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:${StorePrefix}*-retry
                - !Sub arn:${AWS::Partition}:sqs:${AWS::Region}:${AWS::AccountId}:${StorePrefix}*-parked
            - !Ref AWS::NoValue
          - !If
            - HasFunctions
            - Sid: FindMappings
              Effect: Allow
              Action: lambda:ListEventSourceMappings
              Resource: '*'
            - !Ref AWS::NoValue
          - !If
            - HasFunctions
            - Sid: ManageMappings
              Effect: Allow
              Action:
                - lambda:CreateEventSourceMapping
                - lambda:DeleteEventSourceMapping
                - lambda:UpdateEventSourceMapping
              Resource: '*'
              Condition:
                ArnEquals:
                  lambda:FunctionArn: [!GetAtt CountFunction.Arn, !GetAtt RedriveFunction.Arn]
            - !Ref AWS::NoValue
          - !If
            - HasKeys
            - Sid: EncryptTables
              Effect: Allow
              # With kms:Decrypt from KeyPolicy, the least that AWS asks of whoever chooses a key.
              Action:
                - kms:CreateGrant
                - kms:DescribeKey
                - kms:Encrypt
                - kms:GenerateDataKey*
                - kms:ReEncrypt*
              Resource: !Split [',', !Ref EncryptionKeyArns]
              Condition:
                StringLike: { kms:ViaService: dynamodb.*.amazonaws.com }
            - !Ref AWS::NoValue

  SidecarPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: What Tallylock's sidecar needs. Attach it to the role of each labelled pod.
      PolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Sid: HoldLocks
            Effect: Allow
            Action:
              # For the app, which sends a guard with the credentials of the same pod.
              - dynamodb:ConditionCheckItem
              - dynamodb:DeleteItem
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
              - dynamodb:Scan
              - dynamodb:UpdateItem
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-locks
          - Sid: Count
            Effect: Allow
            Action:
              - dynamodb:BatchGetItem
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
              - dynamodb:UpdateItem
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
          - Sid: ListKeys
            Effect: Allow
            Action: dynamodb:Query
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters/index/unfinished
          # An app has its sidecar's credentials, and must not raise its own limits.
          - Sid: KeepDefinitions
            Effect: Deny
            Action: [dynamodb:DeleteItem, dynamodb:PutItem, dynamodb:UpdateItem]
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-locks
            Condition:
              ForAnyValue:StringEquals: { dynamodb:LeadingKeys: [definitions] }

  # SidecarPolicy, narrowed. Pod Identity tags each session with the pod's namespace, and the
  # operator tags each table with its Store's.
  NamespacePolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: What Tallylock's sidecar needs, on the stores of its pod's own namespace
      PolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Sid: HoldLocks
            Effect: Allow
            Action:
              - dynamodb:ConditionCheckItem
              - dynamodb:DeleteItem
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
              - dynamodb:Scan
              - dynamodb:UpdateItem
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-locks
            Condition:
              StringEquals:
                aws:ResourceTag/tallylock.dev/namespace: ${aws:PrincipalTag/kubernetes-namespace}
          - Sid: Count
            Effect: Allow
            Action:
              - dynamodb:BatchGetItem
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
              - dynamodb:UpdateItem
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters
            Condition:
              StringEquals:
                aws:ResourceTag/tallylock.dev/namespace: ${aws:PrincipalTag/kubernetes-namespace}
          - Sid: ListKeys
            Effect: Allow
            Action: dynamodb:Query
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-counters/index/unfinished
            Condition:
              StringEquals:
                aws:ResourceTag/tallylock.dev/namespace: ${aws:PrincipalTag/kubernetes-namespace}
          - Sid: KeepDefinitions
            Effect: Deny
            Action: [dynamodb:DeleteItem, dynamodb:PutItem, dynamodb:UpdateItem]
            Resource: !Sub arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${StorePrefix}*-locks
            Condition:
              ForAnyValue:StringEquals: { dynamodb:LeadingKeys: [definitions] }

  # DynamoDB decrypts a table's key on behalf of whoever uses the table.
  KeyPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: HasKeys
    Properties:
      Description: Lets a role use Tallylock tables that are encrypted with a customer's key
      Roles:
        - !Ref OperatorRole
        - !Ref SidecarRole
        - !Ref NamespaceRole
        - !If [HasFunctions, !Ref CountRole, !Ref AWS::NoValue]
        - !If [HasFunctions, !Ref RedriveRole, !Ref AWS::NoValue]
      PolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Sid: DecryptTables
            Effect: Allow
            Action: kms:Decrypt
            Resource: !Split [',', !Ref EncryptionKeyArns]
            Condition:
              StringLike: { kms:ViaService: dynamodb.*.amazonaws.com }

  OperatorRole:
    Type: AWS::IAM::Role
    Properties:
      Description: For the operator's service account, through EKS Pod Identity
      ManagedPolicyArns: [!Ref OperatorPolicy]
      AssumeRolePolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Effect: Allow
            Action: [sts:AssumeRole, sts:TagSession]
            Principal: { Service: pods.eks.amazonaws.com }

  OperatorAssociation:
    Type: AWS::EKS::PodIdentityAssociation
    Condition: HasCluster
    Properties:
      ClusterName: !Ref ClusterName
      Namespace: !Ref OperatorNamespace
      ServiceAccount: tallylock
      RoleArn: !GetAtt OperatorRole.Arn

  NamespaceRole:
    Type: AWS::IAM::Role
    Properties:
      Description: For labelled pods, through EKS Pod Identity. Reaches only their namespace's stores.
      ManagedPolicyArns: [!Ref NamespacePolicy]
      AssumeRolePolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Effect: Allow
            Action: [sts:AssumeRole, sts:TagSession]
            Principal: { Service: pods.eks.amazonaws.com }

  SidecarRole:
    Type: AWS::IAM::Role
    Properties:
      Description: For labelled pods, through EKS Pod Identity. Reaches every store.
      ManagedPolicyArns: [!Ref SidecarPolicy]
      AssumeRolePolicyDocument:
        Version: '2012-10-17'
        Statement:
          - Effect: Allow
            Action: [sts:AssumeRole, sts:TagSession]
            Principal: { Service: pods.eks.amazonaws.com }

  IteratorAgeAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: HasFunctions
    Properties:
      AlarmDescription: Eventual counts have lagged by over a minute for 5 minutes. See docs/runbook.md.
      Namespace: AWS/Lambda
      MetricName: IteratorAge
      Dimensions: [{ Name: FunctionName, Value: !Ref CountFunction }]
      Statistic: Maximum
      Period: 60
      EvaluationPeriods: 5
      Threshold: 60000
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasTopic, [!Ref AlarmTopicArn], []]

  # Queues come and go with stores, and an alarm on a queue must name it. So parked messages are
  # counted where they leave the redrive function, and its crashes have an alarm of their own.
  ParkedMessages:
    Type: AWS::Logs::MetricFilter
    Condition: HasFunctions
    Properties:
      LogGroupName: !Ref RedriveLogs
      FilterPattern: '"message parked"'
      MetricTransformations:
        - MetricNamespace: !Sub Tallylock/${AWS::StackName}
          MetricName: ParkedMessages
          MetricValue: '1'

  ParkedMessagesAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: HasFunctions
    Properties:
      AlarmDescription: A message was parked in the last hour. Run `tallylock dlq list`.
      Namespace: !Sub Tallylock/${AWS::StackName}
      MetricName: ParkedMessages
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasTopic, [!Ref AlarmTopicArn], []]

  RedriveErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: HasFunctions
    Properties:
      AlarmDescription: The redrive function crashed or timed out, which ends in parked messages.
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !Ref RedriveFunction }]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasTopic, [!Ref AlarmTopicArn], []]

Outputs:
  ChartValues:
    Description: For helm install --values
    Value: !Sub
      - >-
        {"serviceAccount": {"name": "tallylock"},
        "aws": {"region": "${AWS::Region}", "namePrefix": "${StorePrefix}",
        "countFunction": "${Count}", "redriveFunction": "${Redrive}"}}
      - Count: !If [HasFunctions, !Ref CountFunction, '']
        Redrive: !If [HasFunctions, !Ref RedriveFunction, '']
  CountFunction:
    Description: The chart's aws.countFunction
    Condition: HasFunctions
    Value: !Ref CountFunction
  RedriveFunction:
    Description: The chart's aws.redriveFunction
    Condition: HasFunctions
    Value: !Ref RedriveFunction
  OperatorRoleArn:
    Value: !GetAtt OperatorRole.Arn
  NamespaceRoleArn:
    Value: !GetAtt NamespaceRole.Arn
  SidecarRoleArn:
    Value: !GetAtt SidecarRole.Arn
  OperatorPolicyArn:
    Value: !Ref OperatorPolicy
  NamespacePolicyArn:
    Value: !Ref NamespacePolicy
  SidecarPolicyArn:
    Value: !Ref SidecarPolicy
  KeyPolicyArn:
    Description: Attach it wherever you attach one of the other policies
    Condition: HasKeys
    Value: !Ref KeyPolicy
