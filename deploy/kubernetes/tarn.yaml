# Three nodes on the disk of volume.yaml. They need the secret tarn-node:
#   kubectl create secret generic tarn-node --from-file certs/node
apiVersion: v1
kind: Service
metadata:
  name: tarn
spec:
  clusterIP: None
  publishNotReadyAddresses: true # nodes must find each other to become ready
  selector: {app: tarn}
  ports:
    - {name: client, port: 7400}
    - {name: https, port: 7401}
    - {name: peer, port: 7403}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tarn
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: tarn}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tarn
spec:
  serviceName: tarn
  replicas: 3
  podManagementPolicy: Parallel # after an outage, no node is ready until a quorum runs
  minReadySeconds: 10
  selector:
    matchLabels: {app: tarn}
  template:
    metadata:
      labels: {app: tarn}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false # their variables would begin with TARN_ too
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: tarn}
      securityContext:
        runAsNonRoot: true
        fsGroup: 65534
        supplementalGroups: [6] # disk, the device's group on most hosts
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: tarn
          image: tarn
          args: [node]
          env:
            - name: TARN_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - {name: TARN_ADVERTISE, value: "$(TARN_NAME).tarn.$(NAMESPACE).svc:7403"}
            - {name: TARN_LISTEN, value: "0.0.0.0:7403"}
            - {name: TARN_ADDR, value: "0.0.0.0:7400"}
            - {name: TARN_HTTP, value: "0.0.0.0:7401"}
            - {name: TARN_VOLUME, value: /dev/tarn}
            - {name: TARN_DIR, value: /var/lib/tarn/node}
            - {name: TARN_TLS, value: /certs/node}
            - {name: TARN_POOL_SIZE, value: 1GiB}
            - {name: TARN_LOG_FORMAT, value: json}
          ports:
            - {name: client, containerPort: 7400}
            - {name: https, containerPort: 7401}
            - {name: peer, containerPort: 7403}
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {memory: 3Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeDevices:
            - {name: shared, devicePath: /dev/tarn}
          volumeMounts:
            - {name: state, mountPath: /var/lib/tarn}
            - {name: certs, mountPath: /certs/node, readOnly: true}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: tarn-shared}
        - name: certs
          secret: {secretName: tarn-node, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
