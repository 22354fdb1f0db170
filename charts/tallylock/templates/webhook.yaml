{{- $name := include "tallylock.name" . }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
  {{- if .Values.webhook.certManager.enabled }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
  {{- end }}
webhooks:
  {{- range $path := list "inject" "hold" }}
  - name: {{ $path }}.tallylock.dev
    # The operator or cert-manager adds caBundle, so an upgrade leaves it alone.
    clientConfig:
      service:
        name: {{ $name | quote }}
        namespace: {{ $.Release.Namespace | quote }}
        port: 7443
        path: /{{ $path }}
    {{- if eq $path "inject" }}
    objectSelector:
      matchLabels:
        tallylock.dev/inject: "true"
    failurePolicy: {{ $.Values.webhook.failurePolicy }}
    {{- else }}
    # A selector sees only labels.
    matchConditions:
      - name: has-hold
        expression: has(object.metadata.annotations) && 'tallylock.dev/hold' in object.metadata.annotations
    # Such a pod must never run without its hold.
    failurePolicy: Fail
    {{- end }}
    rules:
      - apiGroups: ['']
        apiVersions: [v1]
        operations: [CREATE]
        resources: [pods]
        scope: Namespaced
    admissionReviewVersions: [v1]
    sideEffects: None
    # EKS may add credentials to the pod after the first call.
    reinvocationPolicy: IfNeeded
    timeoutSeconds: {{ $.Values.webhook.timeoutSeconds }}
  {{- end }}
