{{- $isJob := eq .Values.kind "Job" -}}
apiVersion: {{ $isJob | ternary "batch/v1" "apps/v1" }}
kind: {{ .Values.kind }}
metadata:
  name: {{ quote .Release.Name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  {{- if not $isJob }}
  replicas: {{ int .Values.replicas }}
  selector:
    matchLabels:
      app.kubernetes.io/instance: {{ quote .Release.Name }}
  {{- end }}
  {{- if eq .Values.kind "StatefulSet" }}
  serviceName: {{ quote .Release.Name }}
  {{- end }}
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: {{ quote .Release.Name }}
        {{- include "hushfs.podLabels" . | nindent 8 }}
    spec:
      restartPolicy: {{ $isJob | ternary "Never" "Always" }}
      serviceAccountName: {{ quote .Values.serviceAccountName }}
      automountServiceAccountToken: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      initContainers:
        {{- include "hushfs.sidecar" . | nindent 8 }}
      containers:
        - name: app
          image: {{ quote .Values.image }}
          command:
            - sh
            - -c
            {{- if $isJob }}
            - cat "$SECRET" >/dev/null && wc -c "$SECRET"
            {{- else }}
            - trap 'exit 0' TERM; while true; do cat "$SECRET" >/dev/null && wc -c "$SECRET"; sleep 300 & wait; done
            {{- end }}
          env:
            - name: SECRET
              {{- /* Kubernetes expands $(NAME) in a value, and reads $$ as $. */}}
              value: {{ printf "%s/%s" .Values.hushfs.mountPath .Values.reads | replace "$" "$$" | quote }}
          resources:
            requests: {cpu: 1m, memory: 8Mi}
            limits: {memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            {{- include "hushfs.volumeMount" . | nindent 12 }}
      volumes:
        {{- include "hushfs.volumes" . | nindent 8 }}
