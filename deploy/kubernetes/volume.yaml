# The shared disk, and a job that formats it once. The job refuses a disk that holds anything.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tarn-shared
spec:
  storageClassName: multi-attach # one whose block volumes many hosts can attach
  accessModes: [ReadWriteMany]
  volumeMode: Block
  resources:
    requests:
      storage: 100Gi
---
apiVersion: batch/v1
kind: Job
metadata:
  name: tarn-format
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        supplementalGroups: [6] # disk, the device's group on most hosts
      containers:
        - name: format
          image: tarn
          args: [format, /dev/tarn]
          volumeDevices:
            - {name: shared, devicePath: /dev/tarn}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: tarn-shared}
