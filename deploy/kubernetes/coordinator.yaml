apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: calibrant
spec:
  # One process owns the store. Workers keep simulating while it restarts.
  replicas: 1
  serviceName: calibrant
  selector:
    matchLabels: {app.kubernetes.io/name: calibrant, app.kubernetes.io/component: coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: calibrant, app.kubernetes.io/component: coordinator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9431"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: calibrant
          args:
            - coordinator
            - --dir=/state
            - --secrets=/secrets/secrets.json
            - --listen=0.0.0.0:7431
            - --advertise=calibrant:7431
            - --metrics=0.0.0.0:9431
            - --log-format=json
          env:
            - {name: CALIBRANT_ACCESS, value: /state/client.json}
          ports:
            - {name: grpc, containerPort: 7431}
            - {name: metrics, containerPort: 9431}
          # Kubernetes' own gRPC probe speaks no TLS, so the probes use the metrics port.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 12
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {cpu: "4", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: calibrant-coordinator, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: calibrant
spec:
  selector: {app.kubernetes.io/name: calibrant, app.kubernetes.io/component: coordinator}
  ports:
    - {name: grpc, port: 7431, targetPort: grpc}
    - {name: metrics, port: 9431, targetPort: metrics}
