apiVersion: apps/v1
kind: Deployment
metadata:
  name: calibrant-worker
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: calibrant, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: calibrant, app.kubernetes.io/component: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The pod's first process then reaps what simulators leave behind.
      shareProcessNamespace: true
      # SIGTERM lets a worker finish its runs, so make this longer than a run.
      terminationGracePeriodSeconds: 3600
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        # It has no probes: it takes no traffic, and restarting it would lose a run in progress.
        - name: worker
          image: calibrant-worker
          args:
            - worker
            - --access=/access/worker.json
            - --work-dir=/work
            - --slots=1
            - --log-format=json
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: access, mountPath: /access, readOnly: true}
            - {name: work, mountPath: /work}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: access
          secret: {secretName: calibrant-worker, defaultMode: 288} # 0440
        - name: work
          emptyDir: {sizeLimit: 10Gi}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
---
# One worker for each run that the studies could use. It needs Prometheus, and an adapter that serves
# calibrant_runs_wanted as an external metric. Without them, delete it and use `kubectl scale`.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: calibrant-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: calibrant-worker}
  minReplicas: 1
  maxReplicas: 32
  metrics:
    - type: External
      external:
        metric: {name: calibrant_runs_wanted}
        target: {type: AverageValue, averageValue: "1"} # the worker's slots
