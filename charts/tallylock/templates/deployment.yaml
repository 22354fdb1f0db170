{{- if ne (empty .Values.aws.countFunction) (empty .Values.aws.redriveFunction) }}
{{- fail "set both aws.countFunction and aws.redriveFunction, or neither" }}
{{- end }}
{{- $sidecarEnv := dict }}
{{- range $name, $value := .Values.sidecar.env }}
{{- /* toJson, because toString gives a large number an exponent. */}}
{{- $_ := set $sidecarEnv $name (kindIs "string" $value | ternary $value (toJson $value)) }}
{{- end }}
{{- $settings := dict
  "AWS_REGION" .Values.aws.region
  "TALLYLOCK_ALLOW_STORES" (join "," .Values.allowStores)
  "TALLYLOCK_CERTIFICATES" (.Values.webhook.certManager.enabled | ternary "external" "self")
  "TALLYLOCK_CLUSTER_ID" .Values.clusterId
  "TALLYLOCK_COUNT_FUNCTION" .Values.aws.countFunction
  "TALLYLOCK_INSTALL_NAME" (include "tallylock.name" .)
  "TALLYLOCK_LEASE_DURATION" .Values.leaseDuration
  "TALLYLOCK_LOG_LEVEL" .Values.logLevel
  "TALLYLOCK_NAME_PREFIX" .Values.aws.namePrefix
  "TALLYLOCK_REDRIVE_FUNCTION" .Values.aws.redriveFunction
  "TALLYLOCK_RESYNC" .Values.resync
  "TALLYLOCK_SIDECAR_ENV" (toJson $sidecarEnv)
  "TALLYLOCK_SIDECAR_IMAGE" (include "tallylock.image" .)
  "TALLYLOCK_SIDECAR_PULL_POLICY" .Values.image.pullPolicy
  "TALLYLOCK_SIDECAR_RESOURCES" (toJson (.Values.sidecar.resources | default dict))
  "TALLYLOCK_SWEEP_INTERVAL" .Values.sweepInterval
-}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tallylock.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "tallylock.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "tallylock.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "tallylock.serviceAccount" . | quote }}
      # A Service named tallylock would add TALLYLOCK_* variables of its own.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "tallylock.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [operator]
          env:
            - name: TALLYLOCK_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - name: TALLYLOCK_POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: TALLYLOCK_POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            {{- range $name, $value := $settings }}
            {{- if $value }}
            - name: {{ $name }}
              value: {{ $value | quote }}
            {{- end }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - { name: admin, containerPort: 7422 }
            - { name: webhook, containerPort: 7443 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      topologySpreadConstraints:
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "tallylock.selector" $ | nindent 14 }}
        {{- end }}
      nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .Values.nodeSelector | toJson }}
      {{- range $field, $value := pick .Values "affinity" "imagePullSecrets" "priorityClassName" "tolerations" }}
      {{- if $value }}
      {{ $field }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
